from dataclasses import dataclass

from kaldi_subspace.errors import InputError
from kaldi_subspace.models.options import PairPriorOptions, default_num_gauss
from kaldi_subspace.options import Options, option

DEFAULT_LATENT_DIM = 40
_LOADINGS_PER_FRAME = 4  # more than this overfit, on held-out speakers


@dataclass(frozen=True)
class PldaFeatureOptions(Options):
    features: str = option(
        "spliced",
        "the data's static features spliced, or those that made the alignments, with their LDA and speaker transforms",
        choices=("spliced", "alignment"),
    )
    splice: int = option(4, "frames to splice on each side", minimum=0, maximum=50)
    deltas: bool = option(False, "add deltas before splicing")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.features == "alignment" and (self.deltas or self.splice not in (0, PldaFeatureOptions.splice)):
            raise InputError("--features alignment takes those features as they are: drop --splice and --deltas")


@dataclass(frozen=True)
class PldaOptions(PairPriorOptions):
    num_gauss: int | None = option(
        None,
        "number of shared components (default: 0.4 x the root of the frame count, up to 800, and few enough that "
        "their loading matrices have four entries for each frame)",
        minimum=1,
    )
    state_dim: int | None = option(
        None, "dimension of the state variable z (default: 40, or the feature dimension if less)", minimum=1
    )
    channel_dim: int | None = option(
        None, "dimension of the channel variable x (default: 40, or 3/4 of the feature dimension if less)", minimum=1
    )
    num_iters: int = option(6, "iterations of EM over all parameters", minimum=2)
    background_iters: int = option(4, "iterations of EM on the background factor analysers", minimum=1)
    likelihood: str = option(
        "uncertainty", "integrate the channel variable out, or take its best value", choices=("uncertainty", "point")
    )
    weights: str = option("state", "component weights for each state, or one set for all", choices=("state", "global"))
    min_count: float = option(
        1.0, "smoothed count below which a state's variable in a component stays at its prior", above=0
    )
    tied: bool = option(
        False, "tie each state's variable across the components, with substates and the plain prior N(0, I)"
    )
    num_substates: int | None = option(
        None, "substates to grow to with --tied true (default: 6,000 x (frames / a million)^0.6)", minimum=1
    )

    def components(self, frames: int, dim: int) -> int:
        """Each has G and U, [dim, state_dim + channel_dim] together, so wide features need more frames for one."""
        affordable = _LOADINGS_PER_FRAME * frames // (dim * sum(self.latent_dims(dim)))
        return self.num_gauss or max(1, min(default_num_gauss(frames), affordable))

    def latent_dims(self, dim: int) -> tuple[int, int]:
        """The state and channel dimensions, for features of dimension `dim`."""
        for flag, value in (("--state-dim", self.state_dim), ("--channel-dim", self.channel_dim)):
            if value is not None and value > dim:
                raise InputError(f"{flag} is {value}, above the feature dimension, {dim}")
        return (
            self.state_dim or min(DEFAULT_LATENT_DIM, dim),
            self.channel_dim or min(DEFAULT_LATENT_DIM, max(3 * dim // 4, 1)),
        )
