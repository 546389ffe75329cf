from dataclasses import dataclass

from kaldi_subspace.models.options import num_gauss_option, smoothing_option
from kaldi_subspace.options import Options, option


def default_phn_dim(frames: float, dim: int) -> int:
    """20 for 0.4 hours, and the feature dimension plus one from 1.5 hours."""
    return min(max(round(frames**0.5 / 18), 8), dim + 1)


@dataclass(frozen=True)
class StateOptions(Options):
    """What the SGMM and the SMM train alike."""

    num_iters: int = option(14, "iterations of EM", minimum=3)
    num_substates: int | None = option(
        None, "substates to grow to, in all languages together (default: 6,000 x (frames / a million)^0.6)", minimum=1
    )
    pdfs_per_group: int = option(
        8, "most pdfs of one phone state that share their substates, unless the tree has two levels", minimum=1
    )
    vector_smoothing: float = option(8.0, "frames' worth of pull of each substate towards its phone state", minimum=0)
    weight_smoothing: float = option(3.0, "frames' worth of pull of each weight projection towards zero", minimum=0)
    cov_smoothing: float = smoothing_option(300.0)
    seed: int = option(0, "seed of the directions in which substates split", minimum=0)


@dataclass(frozen=True)
class SgmmOptions(Options):
    num_gauss: int | None = num_gauss_option()
    phn_dim: int | None = option(
        None,
        "dimension of the phonetic subspace, which grows to any size above the feature dimension plus one "
        "(default: the root of the frame count / 18, up to the feature dimension plus one)",
        minimum=1,
    )
    map_tau: float = option(100.0, "frames' worth of pull of each mean projection towards its start", minimum=0)
    spk_dim: int = option(0, "dimension of the speaker subspace; 0 has none", minimum=0)
    spk_dep_weights: bool = option(True, "let a speaker's vector change the component weights too")
