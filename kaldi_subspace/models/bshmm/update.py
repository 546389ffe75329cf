"""Evidence maximisation, and pruning by relevance."""

from dataclasses import replace

import numpy as np

from kaldi_subspace.models.bshmm.bases import Bases
from kaldi_subspace.models.bshmm.model import Bshmm, BshmmStatistics
from kaldi_subspace.models.bshmm.prior import StatePrior
from kaldi_subspace.models.linalg import normalised_segments, owners_of, transposed

_SLIVER = 1e-3  # of a frame: what keeps the estimates of a Gaussian with no frames defined
_VARIANCE_SHARE = 0.2  # of the smoothing


def smoothed_moments(
    counts: np.ndarray, squares: np.ndarray, state_variances: np.ndarray, smoothing: float
) -> tuple[np.ndarray, np.ndarray]:
    """For counts [n, 1] and scatters with diagonals `squares` [n, D], the covariances `share scatter + diag(added)`.

    A Gaussian gets `smoothing` frames that have its own variances and no correlations. Those variances lean on its
    state's. Returns `share` [n, 1] and `added` [n, D].
    """
    few, many = _VARIANCE_SHARE * smoothing + _SLIVER, smoothing + _SLIVER
    return 1 / (counts + many), many / (counts + many) * (squares + few * state_variances) / (counts + few)


def update_bshmm(model: Bshmm, stats: BshmmStatistics, prior: StatePrior, smoothing: float) -> Bshmm:
    """One EM step for all parameters.

    With C the second moment of a Gaussian's frames about its new mean, the basis is the regression of the frames on
    the sensing weights, and A^-1 the weights' second moment (equation 13). Together they give the loadings

        A^-1/2 Phi' = (I + F C F')^-1/2 F C.
    """
    states, counts = owners_of(model.offsets), stats.counts[:, None]
    centres = model.means + (stats.sums + _SLIVER * (prior.means[states] - model.means)) / (counts + _SLIVER)

    def factorise(own: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factors, shifts = model.bases.factors(own, rows), stats.sums[own] / np.maximum(counts[own], 1e-10)
        squares = np.maximum(stats.squares[own] - stats.sums[own] * shifts, 0)
        share, added = smoothed_moments(counts[own], squares, prior.variances[states[own]], smoothing)
        scatter = stats.cross[rows] - (factors @ stats.sums[own, :, None]) * shifts[:, None]
        cross, variances = share[:, None] * scatter + factors * added[:, None], share * squares + added
        if model.zero_means:
            cross += (factors @ centres[own, :, None]) * centres[own, None]
            variances += centres[own] ** 2
        values, rotations = np.linalg.eigh(cross @ transposed(factors))
        loadings = transposed(rotations) @ cross / np.sqrt(1 + np.maximum(values, 0))[:, :, None]
        return loadings, np.maximum(variances - (loadings**2).sum(axis=1), prior.floor)

    weights = normalised_segments(stats.counts + _SLIVER, model.offsets)
    bases = Bases.build(model.bases.sizes, model.dim, factorise)
    return replace(model, weights=weights, means=model.means if model.zero_means else centres, bases=bases)


def prune_bshmm(model: Bshmm, share: float, threshold: float | None) -> Bshmm:
    """Discard the basis vectors whose precisions are the highest `share`, or are above `threshold` (section III-B)."""
    precisions = model.bases.precisions
    kept = precisions <= (threshold or np.inf)
    kept[np.argsort(-precisions, kind="stable")[: round(share * len(precisions))]] = False
    return replace(model, bases=model.bases.restricted_to(kept))
