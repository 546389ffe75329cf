"""Options of the stages that train networks and run them as teachers."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.enhance.options import SOLVERS, SubspaceOptions
from kaldi_subspace.options import Options, option
from kaldi_subspace.steps.far_field.options import PairingOptions


@dataclass(frozen=True)
class CoverageOptions(Options):
    max_skipped: float = option(0.2, "largest share of utterances that may lack targets", minimum=0, maximum=1)


@dataclass(frozen=True)
class TargetChoice(PairingOptions, CoverageOptions):
    targets: str | None = option(
        None, "a targets directory, or an rspecifier of Posteriors by pdf-id (default: the alignments' hard targets)"
    )


@dataclass(frozen=True)
class NnetDataOptions(TargetChoice):
    transform_dir: Path | None = option(None, "directory of speaker transforms (default: <ali-dir>)")
    plain_feats: bool = option(False, "use the features with CMVN alone, not the pipeline of <ali-dir>")
    delta_order: int = option(0, "with --plain-feats: orders of deltas to add", minimum=0, maximum=5)
    held_out: float = option(0.1, "share of the speakers held out to choose the epoch", minimum=0, maximum=0.9)
    held_out_speakers: Path | None = option(None, "file that lists the speakers to hold out (default: by --held-out)")


@dataclass(frozen=True)
class PosteriorOptions(Options):
    transform_dir: Path | None = option(
        None, "speaker transforms for a data directory (default: none, which a speaker-adapted network refuses)"
    )
    apply_log: bool = option(False, "write the posteriors' logarithms")


@dataclass(frozen=True)
class MethodOptions(SubspaceOptions):
    method: str = option(
        "pca",
        "eigenposteriors, sparse dictionaries, or the teacher's own posteriors, which need no alignment",
        choices=("pca", "dictionary", "plain"),
    )


@dataclass(frozen=True)
class HandOffOptions(CoverageOptions):
    precision: int = option(2, "decimals kept of each probability", minimum=1, maximum=9)
    base_targets: Path | None = option(
        None, "keep this directory's targets, and add the rest of <data> (default: none)"
    )
    memory: int = option(1500, "megabytes for each job to hold frames and subspaces in", minimum=1)
    solver: str = option("native", "who solves the sparse problems", choices=SOLVERS)
    stage: int = option(0, "1 or more keeps the subspaces that are in <targets-dir>")


@dataclass(frozen=True)
class TeacherOptions(Options):
    device: str = option("auto", "where the teacher runs: cpu, cuda, or auto for a GPU where there is one")
    transform_dir: Path | None = option(
        None, "PyTorch teacher: speaker transforms (default: <ali-dir>, if it needs any)"
    )
    ivector: str | None = option(None, "nnet1 teacher: rspecifier of i-vectors (default: none)")
    online_ivector_dir: Path | None = option(None, "nnet3 teacher: directory of i-vectors (default: none)")
    nnet3_compute_opts: str | None = option(
        None, "nnet3 teacher: more options, such as an LSTM's --extra-left-context (default: none)"
    )
