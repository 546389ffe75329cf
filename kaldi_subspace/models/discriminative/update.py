"""Each family's extended Baum-Welch update."""

from collections.abc import Callable

from kaldi_subspace.models.base import Density
from kaldi_subspace.models.bshmm.model import Bshmm
from kaldi_subspace.models.discriminative.ebw_bshmm import update_bshmm
from kaldi_subspace.models.discriminative.ebw_shared import update_mfa, update_plda, update_sgmm, update_tied_plda
from kaldi_subspace.models.discriminative.mmi import MmiStatistics
from kaldi_subspace.models.discriminative.options import MmiOptions
from kaldi_subspace.models.mfa.model import Mfa
from kaldi_subspace.models.plda.model import Plda, TiedPlda
from kaldi_subspace.models.sgmm.model import Sgmm

UPDATES: dict[type, Callable[..., Density]] = {
    Mfa: update_mfa,
    Sgmm: update_sgmm,
    Plda: update_plda,
    TiedPlda: update_tied_plda,
    Bshmm: update_bshmm,
}


def update_mmi(model: Density, first: Density, stats: MmiStatistics, options: MmiOptions) -> Density:
    """`first` is the model that training began with."""
    return UPDATES[type(model)](model, first, stats, options)
