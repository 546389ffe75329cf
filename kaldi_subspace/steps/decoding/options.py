"""Options of the decoding and scoring stages."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from kaldi_subspace.options import Options, option


def member_dirs_option() -> Any:
    return option((), "for each member of a combination, a directory with its own trans.JOB and vecs.JOB, or none")


@dataclass(frozen=True)
class DecodeOptions(Options):
    model_dir: Path | None = option(None, "directory of the model (default: the parent of <decode-dir>)")
    iter: str | None = option(None, "decode with ITER.mdl, such as an iteration of train-mmi (default: final.mdl)")
    transform_dir: Path | None = option(None, "directory of the speakers' trans.JOB (default: no transforms)")
    member_dirs: tuple[Path, ...] = member_dirs_option()
    decoder: str | None = option(
        None, "whose search to run (default: kaldi if latgen-faster-mapped is on PATH)", choices=("builtin", "kaldi")
    )
    stage: int = option(0, "2 or more keeps the lattices that are there, and only scores them")
    skip_scoring: bool = option(False, "write the lattices and stop")


@dataclass(frozen=True)
class ScoreOptions(Options):
    acwt: float = option(
        0.1, "acoustic scale of the decoding, which sets the default --min-lmwt and --max-lmwt", above=0, maximum=1000
    )


@dataclass(frozen=True)
class CompareOptions(Options):
    utt2spk: Path | None = option(None, "resample this file's speakers (default: resample utterances)")
