"""Options for fitting senone subspaces, and for the targets and log-likelihoods made with them."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.options import Options, option

SOLVERS = ("native", "spams")


@dataclass(frozen=True)
class SubspaceOptions(Options):
    method: str = option("pca", "eigenposteriors, or a sparse dictionary", choices=("pca", "dictionary"))
    temperature: float = option(1.0, "divide the teacher's log posteriors by this", above=0, maximum=1000)
    max_frames: int = option(10000, "frames fitted for a senone, sampled evenly", minimum=1)
    correct_only: bool = option(True, "fit only the frames that the teacher classifies correctly")
    variability: float = option(70.0, "pca: percent of the variance to keep", minimum=0, maximum=100)
    floor: float = option(1e-10, "pca: floor on a posterior before its logarithm", minimum=1e-30, maximum=0.01)
    lambda_: float = option(0.1, "dictionary: the lasso's penalty", minimum=0, maximum=1)
    num_atoms: int = option(500, "dictionary: most atoms for a senone", minimum=1)
    frames_per_atom: int = option(10, "dictionary: a senone gets at most one atom for this many frames", minimum=1)
    nonnegative: bool = option(True, "dictionary: keep atoms and codes non-negative")
    num_epochs: int = option(4, "dictionary: passes over a senone's frames", minimum=0)
    seed: int = option(0, "dictionary: seed for the first atoms and the order of the frames", minimum=0)


@dataclass(frozen=True)
class FeatureSubspaceOptions(Options):
    method: str = option("pca", "principal components, or a sparse dictionary", choices=("pca", "dictionary"))
    splice: int = option(5, "frames on each side of a frame", minimum=0, maximum=100)
    max_frames: int = option(10000, "frames fitted for a senone, sampled evenly", minimum=1)
    variability: float = option(80.0, "pca: percent of the variance to keep", minimum=0, maximum=100)
    lambda_: float = option(0.1, "dictionary: the lasso's penalty, on frames of unit length", minimum=0, maximum=1)
    num_atoms: int = option(500, "dictionary: most atoms for a senone", minimum=1)
    frames_per_atom: int = option(10, "dictionary: a senone gets at most one atom for this many frames", minimum=1)
    num_epochs: int = option(4, "dictionary: passes over a senone's frames", minimum=0)
    seed: int = option(0, "dictionary: seed for the first atoms and the order of the frames", minimum=0)

    def for_senones(self) -> SubspaceOptions:
        """Features have either sign, and no teacher to judge them."""
        shared = {name: value for name, value in vars(self).items() if name != "splice"}
        return SubspaceOptions(**shared, nonnegative=False, correct_only=False)


@dataclass(frozen=True)
class WorkOptions(Options):
    nj: int = option(1, "senones worked on at once, in threads", minimum=1)
    memory: int = option(3000, "megabytes of frames and subspaces to hold at most", minimum=1)
    solver: str = option("native", "who solves the sparse problems", choices=SOLVERS)
    max_skipped: float = option(0.1, "largest share of utterances that may lack an alignment", minimum=0, maximum=1)


@dataclass(frozen=True)
class SpillOptions(Options):
    temp_dir: Path | None = option(None, "where frames beyond --memory go (default: beside <subspaces-out>)")


@dataclass(frozen=True)
class PdfCountOptions(Options):
    num_pdfs: int | None = option(
        None, "pdfs in the tree, which a Posterior table does not state (default: from the other inputs)", minimum=1
    )


@dataclass(frozen=True)
class TargetOptions(Options):
    precision: int = option(2, "decimals kept of each probability", minimum=1, maximum=9)
    temperature: float | None = option(
        None,
        "divide the teacher's log posteriors by this (default: that of the subspaces, or else 1)",
        above=0,
        maximum=1000,
    )
    dense: bool = option(False, "write frames x pdfs matrices, not Posteriors")
    counts: Path | None = option(None, "write the summed targets plus 0.5 here, for priors (default: not written)")


@dataclass(frozen=True)
class EnhanceOptions(Options):
    lambda_: float = option(0.1, "penalty on the length of each senone's part of the code", minimum=0, maximum=1)
    lambda_l1: float = option(0.0, "penalty on single atoms too: the hierarchical lasso", minimum=0, maximum=1)
    teacher_weight: float = option(0.1, "share of the network's own posterior in the result", minimum=0, maximum=1)
    max_atoms: int = option(2000, "with more atoms in all, code a frame over its likeliest senones only", minimum=0)
    num_candidates: int = option(20, "how many likeliest senones those are", minimum=1)
    counts: Path | None = option(None, "pdf counts, to divide by the priors (default: write log posteriors)")
    solver: str = option("native", "who solves the group lasso", choices=SOLVERS)
