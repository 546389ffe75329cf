"""Feature-space MLLR for any covariances: the [A b] that maximises the likelihood of A x + b, times |A|."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kaldi_subspace.features.transforms import apply_matrix
from kaldi_subspace.models.adaptation.families import Misfit, misfit_of
from kaldi_subspace.models.base import Density
from kaldi_subspace.models.statistics import Batch

_MAX_STEPS = 100
_CONVERGED = 1e-5  # a step's gain for each frame
_FLAT = 1e-3  # of the model's variance: frames that vary less in some direction say nothing about its scale


class FeatureTransform(NamedTuple):
    matrix: np.ndarray  # [D, D + 1]
    kind: str  # full, diagonal or none
    gain: float  # for each frame; a lower bound on that of the log-likelihood


def composed(second: np.ndarray, first: np.ndarray) -> np.ndarray:
    """The affine [D, D + 1] that applies `first`, which may be linear, and then `second`."""
    product = second[:, :-1] @ np.pad(first, ((0, 0), (0, second.shape[1] - first.shape[1])))
    product[:, -1] += second[:, -1]
    return product


def estimate_fmllr(density: Density, speech: Batch, num_iters: int, min_count: float) -> FeatureTransform:
    """EM from the identity. Fewer frames than `min_count` give a diagonal transform, and under a tenth of it none."""
    count, matrix = float(speech.weights.sum()), np.eye(density.dim, density.dim + 1)
    if count < min_count / 10:
        return FeatureTransform(matrix, "none", 0.0)
    full, objectives, gain = count >= min_count, [], 0.0
    for _ in range(num_iters):
        misfit = misfit_of(density, replace(speech, feats=apply_matrix(speech.feats, matrix.astype(np.float32))))
        objectives.append(misfit.loglike / count + np.linalg.slogdet(matrix[:, :-1])[1])
        update, gain = _maximise(misfit, _full_preconditioner(misfit) if full else _diagonal_preconditioner(misfit))
        matrix = composed(update, matrix)
        if gain < 10 * _CONVERGED:
            break
    return FeatureTransform(matrix, "full" if full else "diagonal", objectives[-1] - objectives[0] + gain)


def _maximise(misfit: Misfit, precondition: Callable[[np.ndarray], np.ndarray]) -> tuple[np.ndarray, float]:
    """Conjugate gradients with exact line searches. Returns the transform and its gain for each frame."""
    matrix, slope = np.eye(*misfit.gradient.shape), misfit.gradient / misfit.count
    direction, old_gradient, old_norm, total = np.zeros_like(matrix), np.zeros_like(matrix), 1.0, 0.0
    for _ in range(_MAX_STEPS):
        inverse = np.linalg.inv(matrix[:, :-1])
        gradient = slope + np.pad(inverse.T, ((0, 0), (0, 1)))
        ascent = precondition(gradient)
        if (norm := np.vdot(gradient, ascent)) < 1e-12:
            break
        direction = ascent + max(np.vdot(gradient - old_gradient, ascent) / old_norm, 0) * direction
        bend = misfit.times_curvature(direction) / misfit.count
        eigenvalues = np.linalg.eigvals(inverse @ direction[:, :-1])
        size, gain = _line_search(np.vdot(slope, direction), np.vdot(bend, direction), eigenvalues)
        matrix, slope, total = matrix + size * direction, slope - size * bend, total + gain
        old_gradient, old_norm = gradient, norm
        if gain < _CONVERGED:
            break
    return matrix, total


def _line_search(slope: float, curvature: float, eigenvalues: np.ndarray) -> tuple[float, float]:
    """The s that maximises s slope - s^2 curvature / 2 + log det(I + s M), given M's eigenvalues, and that maximum."""

    def value(size: float) -> float:
        if (1 + size * eigenvalues.real[eigenvalues.imag == 0] <= 0).any():  # A would pass through a singular matrix
            return -np.inf
        return size * slope - size**2 * curvature / 2 + np.log(np.abs(1 + size * eigenvalues)).sum()

    size = 0.0
    for _ in range(10):
        ratios = eigenvalues / (1 + size * eigenvalues)
        bend = max(curvature + (ratios**2).real.sum(), 0.05 * curvature, 1e-30)
        step = (slope - size * curvature + ratios.real.sum()) / bend
        size = next((size + s for s in step * 0.5 ** np.arange(20) if value(size + s) >= value(size)), size)
    return size, value(size)


def _spread(misfit: Misfit) -> tuple[np.ndarray, np.ndarray]:
    """The frames' mean and covariance."""
    mean = misfit.moments[-1, :-1] / misfit.count
    return mean, misfit.moments[:-1, :-1] / misfit.count - np.outer(mean, mean)


def _full_preconditioner(misfit: Misfit) -> Callable[[np.ndarray], np.ndarray]:
    """Newton's step if all the Gaussians had the average precision.

    Where that is I and the frames' covariance is diag(c), the curvature couples each entry only with its transpose.
    """
    mean, covariance = _spread(misfit)
    values, vectors = np.linalg.eigh(misfit.precision)
    root = vectors * np.sqrt(np.maximum(values, 1e-12 * values.max()))
    spreads, rotation = np.linalg.eigh(root.T @ covariance @ root)
    inward = (root @ rotation).T
    outward = np.linalg.inv(inward)
    free = np.outer(spreads > _FLAT, spreads > _FLAT)
    spreads = np.maximum(spreads, 1.1)

    def precondition(gradient: np.ndarray) -> np.ndarray:
        rotated = outward.T @ (gradient[:, :-1] - np.outer(gradient[:, -1], mean)) @ inward.T
        linear = outward @ (free * (spreads[:, None] * rotated - rotated.T) / (np.outer(spreads, spreads) - 1)) @ inward
        return np.column_stack([linear, outward @ (outward.T @ gradient[:, -1]) - linear @ mean])

    return precondition


def _diagonal_preconditioner(misfit: Misfit) -> Callable[[np.ndarray], np.ndarray]:
    """It also keeps the steps diagonal."""
    mean, covariance = _spread(misfit)
    precisions = np.diag(misfit.precision)
    spreads = np.diag(covariance) * precisions

    def precondition(gradient: np.ndarray) -> np.ndarray:
        scales = (spreads > _FLAT) * (np.diag(gradient) - gradient[:, -1] * mean) / (spreads + 1)
        return np.column_stack([np.diag(scales), gradient[:, -1] / precisions - scales * mean])

    return precondition
