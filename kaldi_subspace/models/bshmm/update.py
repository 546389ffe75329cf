"""Evidence maximisation, and pruning by relevance."""

from dataclasses import replace

import numpy as np

from kaldi_subspace.models.bshmm.bases import Bases
from kaldi_subspace.models.bshmm.model import Bshmm, BshmmStatistics
from kaldi_subspace.models.bshmm.prior import StatePrior
from kaldi_subspace.models.linalg import diagonal, normalised_segments, owners_of, transposed

_SLIVER = 1e-3  # of a frame: what keeps the estimates of a Gaussian with no frames defined


def update_bshmm(model: Bshmm, stats: BshmmStatistics, prior: StatePrior, smoothing: float) -> Bshmm:
    """One EM step for all parameters, with `smoothing` frames of the state's covariance added to each Gaussian's.

    With C the covariance of a Gaussian's frames, the basis is the regression of the frames on the sensing weights,
    and A^-1 the weights' second moment (equation 13). Together they give the loadings

        A^-1/2 Phi' = (I + F C F')^-1/2 F C.
    """
    states, added = owners_of(model.offsets), smoothing + _SLIVER
    shifts = np.zeros_like(stats.sums) if model.zero_means else stats.sums / (stats.counts + _SLIVER)[:, None]
    prior_variances = diagonal(prior.covariances)

    def factorise(gaussians: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        sums, shift, total = stats.sums[gaussians], shifts[gaussians], stats.counts[gaussians, None] + added
        variances = (stats.squares[gaussians] - sums * shift + added * prior_variances[states[gaussians]]) / total
        loadings = factors = model.bases.factors(gaussians, rows)
        if rows.size:
            cross = stats.cross[rows] - (factors @ sums[:, :, None]) * shift[:, None]
            cross = (cross + added * factors @ prior.covariances[states[gaussians]]) / total[:, None]
            values, rotations = np.linalg.eigh(cross @ transposed(factors))
            loadings = transposed(rotations) @ cross / np.sqrt(1 + np.maximum(values, 0))[:, :, None]
        return loadings, np.maximum(variances - (loadings**2).sum(axis=1), prior.floor)

    weights = normalised_segments(stats.counts + _SLIVER, model.offsets)
    bases = Bases.build(model.bases.sizes, model.dim, factorise)
    return replace(model, weights=weights, means=model.means + shifts, bases=bases)


def prune_bshmm(model: Bshmm, share: float, threshold: float | None) -> Bshmm:
    """Discard the basis vectors whose precisions are the highest `share`, or are above `threshold` (section III-B)."""
    precisions = model.bases.precisions
    kept = precisions <= (threshold or np.inf)
    kept[np.argsort(-precisions, kind="stable")[: round(share * len(precisions))]] = False
    return replace(model, bases=model.bases.restricted_to(kept))
