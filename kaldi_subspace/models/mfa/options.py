from dataclasses import dataclass

from kaldi_subspace.models.options import num_gauss_option, smoothing_option
from kaldi_subspace.options import Options, option


@dataclass(frozen=True)
class MfaOptions(Options):
    num_gauss: int | None = num_gauss_option()
    num_iters: int = option(12, "iterations of the state models, K", minimum=2)
    background_iters: int = option(2, "iterations of EM on the background MFA", minimum=0)
    variance_kept: float = option(
        0.9, "share of a component's variance that sets its local dimension", above=0, maximum=1
    )
    min_components: int = option(10, "fewest components that a state keeps, minC", minimum=1)
    weight_kept: float = option(0.9, "share of a state's weight above the shrinkage threshold", above=0, maximum=1)
    shrink_iters: int | None = option(None, "iterations that shrink the weights (default: all)", minimum=1)
    prior_weight: float = option(1.0, "precision of the state factors' prior", above=0)
    uncertain_factors: bool = option(True, "update the loadings from the factors' posteriors, not their means alone")
    cov_smoothing: float = smoothing_option(100.0)
