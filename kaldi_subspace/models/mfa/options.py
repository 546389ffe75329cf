from dataclasses import dataclass

from kaldi_subspace.models.options import PairPriorOptions, num_gauss_option
from kaldi_subspace.options import option


@dataclass(frozen=True)
class MfaOptions(PairPriorOptions):
    num_gauss: int | None = num_gauss_option()
    num_iters: int = option(5, "iterations of the state models, K", minimum=2)
    background_iters: int = option(2, "iterations of EM on the background MFA", minimum=0)
    variance_kept: float = option(
        0.97, "share of a component's variance that sets its local dimension", above=0, maximum=1
    )
    min_components: int = option(20, "fewest components that a state keeps, minC", minimum=1)
    weight_kept: float = option(0.97, "share of a state's weight above the shrinkage threshold", above=0, maximum=1)
    shrink_iters: int = option(1, "iterations that shrink the weights; the paper shrinks in all", minimum=1)
