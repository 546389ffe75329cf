"""Extended Baum-Welch for the BSHMM, whose Gaussians each have their own covariance."""

from dataclasses import replace

import numpy as np

from kaldi_subspace.models.bshmm.bases import Bases
from kaldi_subspace.models.bshmm.model import Bshmm
from kaldi_subspace.models.discriminative.ebw import SMALLEST_SHRINK, Counts, K, stepped_weights
from kaldi_subspace.models.discriminative.mmi import MmiStatistics
from kaldi_subspace.models.discriminative.options import MmiOptions
from kaldi_subspace.models.linalg import transposed

_HALVINGS = 12


def update_bshmm(model: Bshmm, first: Bshmm, stats: MmiStatistics, options: MmiOptions) -> Bshmm:
    """An EM step towards each stepped covariance C, of which it needs only the diagonal and F C.

    With W = I + F C F', the basis is Phi' = (I + A)^1/2 W^-1 F C. Updating A too gives A^-1/2 Phi' = W^-1/2 F C.
    """
    numerator, denominator, bases = stats.numerator, stats.denominator, model.bases
    counts, variances = Counts.of(numerator.counts, denominator.counts, options), bases.variances()
    tau, origin = K["bt"] * K["pull"], first.bases
    rates, drift = 1 / (counts.held + K["bt"])[:, None], model.means - first.means
    shifts = K["bm"] * rates * (numerator.sums - denominator.sums - tau * drift) * (not model.zero_means)
    squares = numerator.squares - denominator.squares + tau * origin.variances()

    def factorise(own: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        factors, precisions = bases.factors(own, rows), bases.precisions[rows, None]
        net, rate, shift = counts.net[own, None] + tau, K["bc"] * rates[own], shifts[own]
        old_cross = bases.vectors[rows] * np.sqrt(1 + precisions) / precisions  # F S
        first_cross = (
            factors @ transposed(origin.vectors[rows]) / origin.precisions[rows][:, None] @ origin.vectors[rows]
        )
        first_cross += factors * origin.noise[own, None]
        seen_cross = numerator.cross[rows] - denominator.cross[rows] + tau * first_cross
        cross_step = rate[:, None] * (seen_cross - net[:, None] * old_cross)
        cross_step -= (factors @ shift[:, :, None]) * shift[:, None]
        variance_step = rate * (squares[own] - net * variances[own]) - shift**2
        sizes = np.ones((len(own), 1))
        for halvings_left in reversed(range(_HALVINGS + 1)):
            cross = old_cross + sizes[:, None] * cross_step
            values, rotations = np.linalg.eigh(cross @ transposed(factors))
            scales = 1 / np.sqrt(1 + np.maximum(values, 0))[:, :, None]
            loadings = transposed(rotations) @ cross * scales
            noise = variances[own] + sizes * variance_step - (loadings**2).sum(axis=1)
            too_far = (values < -1e-6).any(axis=1) | (noise < SMALLEST_SHRINK * bases.noise[own]).any(axis=1)
            if not too_far.any():
                break
            sizes[too_far] *= 0.5 if halvings_left > 1 else 0.0
        if not options.update_precisions:
            loadings = np.sqrt(1 + 1 / precisions) * (rotations @ (scales * loadings))
        return loadings, np.maximum(noise, SMALLEST_SHRINK * bases.noise[own])

    return replace(
        model,
        weights=stepped_weights(model.weights, first.weights, counts, model.offsets, K["wt"]),
        means=model.means + shifts,
        bases=Bases.build(bases.sizes, model.dim, factorise),
    )
