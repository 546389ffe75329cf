from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.options import Options, option


def default_num_gauss(frames: float) -> int:
    """12,000 for 2.8 hours, and 420,000 for the paper's 1,800."""
    return round(min(frames / 80, 12000 * (frames / 1e6) ** 0.55))


@dataclass(frozen=True)
class BshmmOptions(Options):
    num_gauss: int | None = option(
        None,
        "components in all (default: 12,000 x (frames / a million)^0.55, or one for 80 frames if fewer)",
        minimum=1,
    )
    basis_size: int | None = option(
        None, "basis vectors of a component, on average (default: 0.15 x the feature dimension)", minimum=1
    )
    start: str = option(
        "eigen",
        "the first bases: each component's eigenvectors, or k-means clusters of a large GMM's means, as in the paper",
        choices=("eigen", "kmeans"),
    )
    means: str = option("trained", "the components' means", choices=("trained", "zero"))
    init_model: Path | None = option(
        None, "a BSHMM of the alignments' tree to prune or to train further (default: start a new one)"
    )
    num_iters: int | None = option(
        None, "iterations before any pruning (default: 5, or 0 when --init-model is pruned)", minimum=0
    )
    cov_smoothing: float = option(50.0, "frames with no correlations that are added to each component's", minimum=0)
    prune_share: float = option(
        0.0, "discard this share of the basis vectors, those with the highest precisions", minimum=0, maximum=1
    )
    prune_threshold: float | None = option(
        None, "discard the basis vectors whose precision is above this (default: none)", above=0
    )
    retrain_iters: int = option(2, "iterations after pruning", minimum=0)
    seed: int = option(0, "seed of the directions in which Gaussians split, and of k-means", minimum=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.prune_share and self.prune_threshold:
            raise InputError("give --prune-share or --prune-threshold, not both")
        if self.init_model and (self.num_gauss or self.basis_size or (self.start, self.means) != ("eigen", "trained")):
            raise InputError("--init-model fixes --num-gauss, --basis-size, --start and --means; leave them out")

    @property
    def prunes(self) -> bool:
        return bool(self.prune_share or self.prune_threshold)

    @property
    def iterations(self) -> int:
        if self.num_iters is not None:
            return self.num_iters
        return 0 if self.init_model and self.prunes else 5
