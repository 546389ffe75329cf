"""Extended Baum-Welch for the BSHMM, whose Gaussians each have their own covariance."""

from dataclasses import replace

import numpy as np

from kaldi_subspace.models.bshmm.bases import Bases
from kaldi_subspace.models.bshmm.model import Bshmm
from kaldi_subspace.models.discriminative.ebw import SMALLEST_SHRINK, Counts, stepped_weights
from kaldi_subspace.models.discriminative.mmi import MmiStatistics
from kaldi_subspace.models.discriminative.options import MmiOptions
from kaldi_subspace.models.linalg import transposed

_HALVINGS = 12
_TAU = 4  # times tau: a Gaussian's own mean and covariance have few frames for their size


def _times_covariances(factors: np.ndarray, bases: Bases, own: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """[n, N, D]: F S, for the covariances S of `bases`."""
    vectors = bases.vectors[rows]
    return factors * bases.noise[own, None] + factors @ transposed(vectors) / bases.precisions[rows][:, None] @ vectors


def update_bshmm(model: Bshmm, first: Bshmm, stats: MmiStatistics, options: MmiOptions) -> Bshmm:
    """An EM step towards each stepped covariance C, of which it needs only the diagonal and F C.

    With W = I + F C F', the basis is Phi' = (I + A)^1/2 W^-1 F C. Updating A too gives A^-1/2 Phi' = W^-1/2 F C.
    """
    numerator, denominator, bases = stats.numerator, stats.denominator, model.bases
    counts, variances = Counts.of(numerator.counts, denominator.counts, options), bases.variances()
    rates = 1 / (counts.held + _TAU * options.tau)[:, None]
    shifts = rates * (numerator.sums - denominator.sums) * (not model.zero_means)
    shifts -= options.anchor * (model.means - first.means)
    variance_steps = rates * (numerator.squares - denominator.squares - counts.net[:, None] * variances) - shifts**2
    variance_steps -= options.anchor * (variances - first.bases.variances())

    def factorise(own: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factors, precisions, shift = bases.factors(own, rows), bases.precisions[rows, None], shifts[own]
        old_cross, seen = _times_covariances(factors, bases, own, rows), numerator.cross[rows] - denominator.cross[rows]
        cross_step = rates[own, None] * (seen - counts.net[own, None, None] * old_cross)
        cross_step -= (factors @ shift[:, :, None]) * shift[:, None]
        cross_step -= options.anchor * (old_cross - _times_covariances(factors, first.bases, own, rows))
        sizes = np.ones((len(own), 1))
        for halvings_left in reversed(range(_HALVINGS + 1)):
            cross = old_cross + sizes[:, None] * cross_step
            values, rotations = np.linalg.eigh(cross @ transposed(factors))
            scales = 1 / np.sqrt(1 + np.maximum(values, 0))[:, :, None]
            loadings = transposed(rotations) @ cross * scales
            noise = variances[own] + sizes * variance_steps[own] - (loadings**2).sum(axis=1)
            too_far = (values < -1e-6).any(axis=1) | (noise < SMALLEST_SHRINK * bases.noise[own]).any(axis=1)
            if not too_far.any():
                break
            sizes[too_far] *= 0.5 if halvings_left > 1 else 0.0
        if not options.update_precisions:
            loadings = np.sqrt(1 + 1 / precisions) * (rotations @ (scales * loadings))
        return loadings, np.maximum(noise, SMALLEST_SHRINK * bases.noise[own])

    return replace(
        model,
        weights=stepped_weights(model.weights, first.weights, counts, model.offsets, options),
        means=model.means + shifts,
        bases=Bases.build(bases.sizes, model.dim, factorise),
    )
