"""Options of the state posteriors, the ranks, the analysis stage and the report."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.options import Options, option


@dataclass(frozen=True)
class ForwardBackwardOptions(Options):
    acwt: float = option(1.0, "acoustic scale; a lower one gives softer posteriors", above=0, maximum=1000)
    graph: Path | None = option(
        None, "keep to this graph directory's word sequences, all equally likely (default: any sequence of phones)"
    )
    beam: float = option(50.0, "with --graph: keep paths within this cost of each frame's best", above=0)
    lattice_beam: float = option(12.0, "with --graph: sum over the paths within this cost of the best", minimum=0)
    max_active: int = option(7000, "with --graph: narrow the beam when more states than this are active", minimum=1)


@dataclass(frozen=True)
class PruningOptions(Options):
    min_post: float = option(1e-6, "leave smaller posteriors out of the Posterior table", minimum=0, maximum=0.01)
    dense: bool = option(False, "write whole frames x pdfs matrices, not Posteriors")


@dataclass(frozen=True)
class PairingOptions(Options):
    max_skipped: float = option(0.1, "largest share of utterances that may lack an alignment", minimum=0, maximum=1)


@dataclass(frozen=True)
class ProjectionOptions(Options):
    subspaces: tuple[Path, ...] = option((), "files from fit-subspaces: also measure the posteriors projected on each")
    unaligned: bool = option(True, "also project on all of a file's dictionaries at once, which needs no alignment")


@dataclass(frozen=True)
class RankOptions(Options):
    variability: float = option(95.0, "percent of the variance that a senone's rank must hold", above=0, maximum=100)
    floor: float = option(1e-10, "floor on a posterior before its logarithm", minimum=1e-30, maximum=0.01)
    min_frames: int = option(20, "a senone needs this many correct frames, and as many incorrect ones", minimum=2)
    max_frames: int = option(200, "frames of each kind for a senone, sampled evenly", minimum=2)
    match_frames: bool = option(True, "take as many correct frames as incorrect ones, since rank grows with frames")
    max_senones: int = option(200, "senones to measure, spread evenly over those with enough frames", minimum=0)
    robust_pca: bool = option(True, "also measure the low-rank part under robust PCA, which takes most of the time")
    nj: int = option(1, "senones worked on at once, in threads", minimum=1)


@dataclass(frozen=True)
class AnalysisOptions(PairingOptions):
    max_utts: int = option(1000, "utterances to analyse, spread evenly over <data>", minimum=1)
    counts: Path | None = option(None, "pdf counts, for the priors (default: the model directory's)")


@dataclass(frozen=True)
class ReportOptions(Options):
    output: Path = option(Path("report.html"), "the page to write")
    title: str = option("Experiment report", "the page's heading")
    utt2spk: Path | None = option(None, "resample these speakers for the intervals (default: resample utterances)")
