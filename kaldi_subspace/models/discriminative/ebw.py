"""The steps of extended Baum-Welch that the families share.

With numerator and denominator counts n and d, it adds E d + tau frames of the model's own statistics to their
difference, and re-estimates. We take some of those frames from the first model, the maximum-likelihood one. So

    step = gradient / ((n - d + E d + tau) H) - anchor (parameter - first),

where H is the curvature that one frame gives. The iterations then settle, where they would otherwise go on to overfit.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kaldi_subspace.models.discriminative.options import MmiOptions
from kaldi_subspace.models.linalg import newton_step, normalised_segments, owners_of, safe_log, symmetric, transposed

SMALLEST_SHRINK = 0.5  # no variance, in any direction, falls below this share of itself in one step
# A component's parameters move every state's density, at the same time as the states' own. So they go more slowly.
_SHARED_RATE, _SHARED_TAU = 0.5, 16  # the second multiplies tau


@dataclass(frozen=True, eq=False)
class Counts:
    net: np.ndarray  # n - d
    held: np.ndarray  # n - d + E d

    @classmethod
    def of(cls, numerator: np.ndarray, denominator: np.ndarray, options: MmiOptions) -> Self:
        return cls(numerator - denominator, numerator + (options.ebw_e - 1) * denominator)


def anchored(value: np.ndarray, first: np.ndarray, step: np.ndarray, options: MmiOptions) -> np.ndarray:
    return value + step - options.anchor * (value - first)


def row_steps(curvature: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """Newton steps for the rows of `slopes` [..., N, S], which share a `curvature` [..., S, S]."""
    return transposed(newton_step(curvature, transposed(slopes)))


def shared_steps(curvature: np.ndarray, slopes: np.ndarray, frame: np.ndarray, options: MmiOptions) -> np.ndarray:
    """`row_steps` for a component's parameters. `frame` [S, S] is the curvature of one frame of smoothing."""
    return _SHARED_RATE * row_steps(curvature + _SHARED_TAU * options.tau * frame, slopes)


def weight_slopes(weights: np.ndarray, net: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """The gradient for the logits of mixtures whose weights lie end to end."""
    return net - weights * np.add.reduceat(net, offsets[:-1])[owners_of(offsets)]


def stepped_weights(
    weights: np.ndarray, first: np.ndarray, counts: Counts, offsets: np.ndarray, options: MmiOptions
) -> np.ndarray:
    step = np.clip(weight_slopes(weights, counts.net, offsets) / (counts.held + options.tau), -1, 1)
    return normalised_segments(weights * np.exp(step - options.anchor * (safe_log(weights) - safe_log(first))), offsets)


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

    def average_frame(self) -> np.ndarray:
        """[S + 1, S + 1]: the mean of [v; 1] [v; 1]'."""
        total = self.curvature.sum(axis=0)
        return total / max(total[-1, -1], 1e-10)

    def mean_step(self, frame: np.ndarray, options: MmiOptions) -> np.ndarray:
        """[I, D, N] for the first N columns of [loading, centre]. `frame` is [N, N]."""
        width = len(frame)
        return shared_steps(self.curvature[:, :width, :width], self.means[:, :, :width], frame, options)

    def stepped_covariances(self, covariances: np.ndarray, first: np.ndarray, options: MmiOptions) -> np.ndarray:
        """A step that would shrink some direction too far, or lose positive definiteness, is shortened."""
        held = self.curvature[:, -1:, -1:] + _SHARED_TAU * options.tau
        step = _SHARED_RATE * (self.scatter - self.counts[:, None, None] * covariances) / held
        step -= options.anchor * (covariances - first)
        whiten = np.linalg.inv(np.linalg.cholesky(covariances))
        shrink = -np.linalg.eigvalsh(whiten @ step @ transposed(whiten))[:, :1, None]
        return covariances + step * (1 - SMALLEST_SHRINK) / np.maximum(shrink, 1 - SMALLEST_SHRINK)
