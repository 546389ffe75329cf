"""The steps of extended Baum-Welch that the families share.

With numerator and denominator counts n and d, it adds E d frames of the model's own statistics to their difference,
and re-estimates. I-smoothing adds tau frames of the statistics of the first model, the maximum-likelihood one. So

    step = (gradient - tau H (parameter - first)) / ((n - d + E d + tau) H),

where H is the curvature that one frame gives. The iterations then settle, where they would otherwise go on to overfit.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kaldi_subspace.models.discriminative.options import MmiOptions
from kaldi_subspace.models.linalg import newton_step, normalised_segments, owners_of, safe_log, symmetric, transposed

K = {
    "pull": 1.0,
    "v": 1.0,
    "m": 0.5,
    "c": 0.5,
    "w": 1.0,
    "vi": 20.0,
    "vt": 0.0,
    "mt": 400.0,
    "ct": 400.0,
    "wt": 10.0,
    "st": 20.0,
    "sw": 1.0,
    "swt": 20.0,
    "bt": 100.0,
    "bm": 1.0,
    "bc": 1.0,
}
SMALLEST_SHRINK = 0.5  # no variance, in any direction, falls below this share of itself in one step


@dataclass(frozen=True, eq=False)
class Counts:
    net: np.ndarray  # n - d
    held: np.ndarray  # n - d + E d

    @classmethod
    def of(cls, numerator: np.ndarray, denominator: np.ndarray, options: MmiOptions) -> Self:
        return cls(numerator - denominator, numerator + (options.ebw_e - 1) * denominator)


def smoothed_step(curvature: np.ndarray, prior: np.ndarray, slopes: np.ndarray, drift: np.ndarray) -> np.ndarray:
    """For batches of row vectors [..., N, S] that have moved by `drift` since the first model. `prior` is tau H."""
    return transposed(newton_step(curvature + prior, transposed(slopes - K["pull"] * drift @ prior)))


def weight_slopes(weights: np.ndarray, net: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The gradient for the logits of mixtures whose weights lie end to end."""
    return net - weights * np.add.reduceat(net, offsets[:-1])[owners_of(offsets)]


def stepped_weights(
    weights: np.ndarray, first: np.ndarray, counts: Counts, offsets: np.ndarray, tau: float
) -> np.ndarray:
    slopes = weight_slopes(weights, counts.net, offsets) - K["pull"] * tau * (safe_log(weights) - safe_log(first))
    return normalised_segments(weights * np.exp(np.clip(K["w"] * slopes / (counts.held + tau), -1, 1)), offsets)


@dataclass(frozen=True, eq=False)
class ComponentSlopes:
    """For means `centre[i] + loading[i] v`. With e a frame less its mean, sums are weighted by n - d."""

    means: np.ndarray  # [I, D, S + 1] of e [v; 1]'. The gradient for [loading, centre] is P times this
    scatter: np.ndarray  # [I, D, D] of e e'
    counts: np.ndarray  # [I]
    curvature: np.ndarray  # [I, S + 1, S + 1] of [v; 1] [v; 1]', weighted by the held counts

    @classmethod
    def of(
        cls, loadings: np.ndarray, scatter: np.ndarray, cross: np.ndarray, gram: np.ndarray, curvature: np.ndarray
    ) -> Self:
        """From the sums of r r', of r [v; 1]' and of [v; 1] [v; 1]', where r is a frame less the centre."""
        affine = np.pad(loadings, ((0, 0), (0, 0), (0, 1)))
        scatter = symmetric(scatter + (affine @ gram - 2 * cross) @ transposed(affine))
        return cls(cross - affine @ gram, scatter, gram[:, -1, -1], curvature)

    def mean_step(self, prior: np.ndarray, drift: np.ndarray) -> np.ndarray:
        """[I, D, N] for the first N columns of [loading, centre]. `prior` is [N, N]."""
        width = len(prior)
        return K["m"] * smoothed_step(self.curvature[:, :width, :width], prior, self.means[:, :, :width], drift)

    def stepped_covariances(self, covariances: np.ndarray, first: np.ndarray, tau: float) -> np.ndarray:
        """A step that would shrink some direction too far, or lose positive definiteness, is shortened."""
        slopes = self.scatter - self.counts[:, None, None] * covariances - K["pull"] * tau * (covariances - first)
        step = K["c"] * slopes / (self.curvature[:, -1:, -1:] + tau)
        whiten = np.linalg.inv(np.linalg.cholesky(covariances))
        shrink = -np.linalg.eigvalsh(whiten @ step @ transposed(whiten))[:, :1, None]
        return covariances + step * (1 - SMALLEST_SHRINK) / np.maximum(shrink, 1 - SMALLEST_SHRINK)
