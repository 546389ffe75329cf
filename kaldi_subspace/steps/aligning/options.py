"""Options of the stages that make alignments and denominator lattices."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.options import Options, option
from kaldi_subspace.steps.decoding.options import member_dirs_option


@dataclass(frozen=True)
class TransformOptions(Options):
    transform_dir: Path | None = option(
        None, "directory of the speakers' trans.JOB (default: <model-dir>, if the model is speaker-adapted)"
    )
    member_dirs: tuple[Path, ...] = member_dirs_option()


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


@dataclass(frozen=True)
class ViterbiOptions(Options):
    acwt: float = option(0.1, "acoustic scale", above=0, maximum=1000)
    beam: float = option(10.0, "keep paths within this cost of each frame's best", above=0)
    retry_beam: float = option(40.0, "the beam of a second try, where the first reaches no end; 0 for none", minimum=0)
    transition_scale: float = option(1.0, "scale of the choice among a state's ways out", minimum=0, maximum=1000)
    self_loop_scale: float = option(0.1, "scale of the choice between staying and leaving", minimum=0, maximum=1000)
    boost_silence: float = option(1.0, "factor on the likelihoods of the optional silence", above=0, maximum=1000)


@dataclass(frozen=True)
class AlignOptions(TransformOptions):
    graphs: str = option(
        "auto",
        "compile training graphs, use the stored fsts.JOB.gz, or keep the phones of ali.JOB.gz; "
        "auto takes the first that is possible",
        choices=("auto", "compile", "stored", "phones"),
    )
    previous_dir: Path | None = option(None, "where the stored graphs or alignments are (default: <model-dir>)")
    max_skipped: float = option(0.2, "largest share of utterances that may fail", minimum=0, maximum=1)
