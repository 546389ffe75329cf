"""Options that the Gaussian families share, and the sizes that follow the amount of data."""

from dataclasses import dataclass
from typing import Any

from kaldi_subspace.options import Options, option


def default_num_gauss(frames: float) -> int:
    """200 for 0.7 hours, 400 for 2.8 hours, and 800 from 11 hours."""
    return max(1, min(round(0.4 * frames**0.5), int(frames // 200), 800))


def default_num_substates(frames: float) -> int:
    """6,000 for 2.8 hours, and 100,000 for 300."""
    return round(6000 * (frames / 1e6) ** 0.6)


def num_gauss_option() -> Any:
    return option(
        None, "number of shared components (default: 0.4 x the root of the frame count, up to 800)", minimum=1
    )


def smoothing_option(default: float) -> Any:
    return option(default, "frames of the average covariance that are added to each component's", minimum=0)


@dataclass(frozen=True)
class PairPriorOptions(Options):
    """The priors of the families whose states have a vector in each component. A class is one state of one phone."""

    class_share: float = option(
        0.6, "share of a vector's prior variance that the pdfs of one phone state have in common", minimum=0, maximum=1
    )
    frame_weight: float = option(0.2, "independent observations that a frame counts as, against that prior", above=0)
    weight_smoothing: float = option(20.0, "frames of its phone state's weights that each pdf's get", above=0)
    map_tau: float = option(400.0, "frames' worth of pull of each loading matrix towards its last value", minimum=0)
    cov_smoothing: float = smoothing_option(300.0)


@dataclass(frozen=True)
class UbmOptions(Options):
    num_iters: int = option(4, "iterations of full-covariance EM", minimum=1)
    cov_smoothing: float = smoothing_option(40.0)
    frames_per_gauss: int = option(
        1000, "use every n-th frame, keeping at least this many for each Gaussian", minimum=1
    )
