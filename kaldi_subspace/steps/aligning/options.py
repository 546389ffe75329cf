"""Options of the stages that make alignments and denominator lattices."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.options import Options, option


@dataclass(frozen=True)
class TransformOptions(Options):
    transform_dir: Path | None = option(
        None, "directory of the speakers' trans.JOB (default: <model-dir>, if the model is speaker-adapted)"
    )


@dataclass(frozen=True)
class DenlatOptions(TransformOptions):
    graph_dir: Path | None = option(None, "a graph with a weak language model (default: build one with a unigram)")
    decoder: str | None = option(
        None, "whose search to run (default: kaldi if latgen-faster-mapped is on PATH)", choices=("builtin", "kaldi")
    )
    acwt: float = option(0.1, "acoustic scale during the search", above=0, maximum=1000)
    beam: float = option(13.0, "keep paths within this cost of each frame's best", above=0)
    lattice_beam: float = option(7.0, "keep paths within this cost of the best in the lattice", minimum=0)
    max_active: int = option(5000, "narrow the beam when more states than this are active", minimum=1)
