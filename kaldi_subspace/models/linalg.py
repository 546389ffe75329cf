"""Batched float64 linear algebra that the updates share. Leading axes are batches."""

import math
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

import numpy as np

LOG_2PI = float(np.log(2 * np.pi))
_DAMPING = 1e-6
_TINY = 1e-30

# How an update goes through its tiles. The training loop puts a map in threads here when it has cores to spare.
tile_map: ContextVar[Callable[..., Iterator[Any]]] = ContextVar("tile_map", default=map)


def transposed(matrices: np.ndarray) -> np.ndarray:
    return matrices.swapaxes(-1, -2)


def outer(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[..., :, None] * b[..., None, :]


def diagonal(matrices: np.ndarray) -> np.ndarray:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def diagonal_matrices(vectors: np.ndarray) -> np.ndarray:
    return vectors[..., None] * np.eye(vectors.shape[-1])


def symmetric(matrices: np.ndarray) -> np.ndarray:
    return (matrices + transposed(matrices)) / 2


def packed(matrices: np.ndarray) -> np.ndarray:
    """The lower triangles of symmetric [..., N, N], which halve the cost of summing them by a matrix product."""
    size = matrices.shape[-1]
    return np.take(matrices.reshape(*matrices.shape[:-2], size * size), np.flatnonzero(np.tri(size)), axis=-1)


def unpacked(triangles: np.ndarray) -> np.ndarray:
    size = math.isqrt(2 * triangles.shape[-1])
    low, high = np.minimum.outer(range(size), range(size)), np.maximum.outer(range(size), range(size))
    return np.take(triangles, high * (high + 1) // 2 + low, axis=-1)


def packed_squares(vectors: np.ndarray) -> np.ndarray:
    """`packed(outer(v, v))` for each row of [U, N]."""
    columns, (count, size) = np.ascontiguousarray(vectors.T), vectors.shape
    squares = np.empty((size * (size + 1) // 2, count), vectors.dtype)
    for row in range(size):
        start = row * (row + 1) // 2
        np.multiply(columns[: row + 1], columns[row], out=squares[start : start + row + 1])
    return squares.T


def chunks(count: int, size: int = 1024) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def weighted_squares(weights: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """[I, N, N]: the sum over u of weights[u, i] v_u v_u'."""
    parts = tile_map.get()(lambda rows: weights[rows].T @ packed_squares(vectors[rows]), chunks(len(vectors)))
    return unpacked(sum(parts, np.zeros(1)))


def quadratic_forms(vectors: np.ndarray, matrices: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Some rows u at a time, and their v_u' matrices[i] v_u [rows, I], for symmetric matrices."""
    coefficients = packed(matrices * (2 - np.eye(matrices.shape[-1]))).T
    return ((rows, packed_squares(vectors[rows]) @ coefficients) for rows in chunks(len(vectors)))


def safe_log(weights: np.ndarray) -> np.ndarray:
    """A zero weight gets a very low but finite logarithm."""
    return np.log(np.maximum(weights, _TINY))


def log_softmax(logits: np.ndarray) -> np.ndarray:
    """Along the last axis. Importing scipy's would double the start-up of every job that scores an SGMM."""
    shifted = logits - logits.max(axis=-1, keepdims=True)
    shifted -= np.log(np.exp(shifted).sum(axis=-1, keepdims=True))
    return shifted


def offsets_of(sizes: np.ndarray) -> np.ndarray:
    """Where each of the consecutive segments starts, and where the last ends."""
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def owners_of(offsets: np.ndarray) -> np.ndarray:
    """The segment that each element is in."""
    return np.repeat(np.arange(len(offsets) - 1, dtype=np.int32), np.diff(offsets))


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """`arange(start, start + size)` for each pair, end to end."""
    offsets = offsets_of(sizes)
    return np.arange(offsets[-1]) + np.repeat(starts - offsets[:-1], sizes)


def normalised_segments(values: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Scale each segment, none of them empty, to sum to 1."""
    return values / np.repeat(np.add.reduceat(values, offsets[:-1]), np.diff(offsets))


def newton_step(curvature: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    """The step [..., N, K] that maximises a quadratic with this gradient and semi-definite curvature [..., N, N].

    Slight damping leaves alone the directions that the statistics say nothing about, so a singular curvature is safe
    and the step never lowers the quadratic.
    """
    damped = curvature.astype(np.float64)
    entries = np.einsum("...ii->...i", damped)
    entries += _DAMPING * entries + 1e-12 * entries.max(axis=-1, keepdims=True) + 1e-10
    return np.linalg.solve(damped, gradient)


def regress(cross: np.ndarray, gram: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The M [..., D, S] nearest `start` that solves `M gram = cross`."""
    return start + transposed(newton_step(gram, transposed(cross - start @ gram)))


def floor_covariances(covariances: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Raise each of [N, D, D] just enough to be at least `floor` [D, D] in every direction."""
    root = np.linalg.cholesky(floor)
    inverse = np.linalg.inv(root)
    floored = symmetric(covariances)
    low = [not _is_definite(margin) for margin in floored - floor]  # few are, and the test is far quicker than eigh
    values, vectors = np.linalg.eigh(inverse @ floored[low] @ inverse.T)
    vectors = root @ vectors
    floored[low] = symmetric((vectors * np.maximum(values, 1.0)[:, None, :]) @ transposed(vectors))
    return floored


def _is_definite(matrix: np.ndarray) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def principal_axes(scatter: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Eigenvalues and eigenvectors, largest first. Ties and signs are settled here, not by rounding or the library."""
    size = len(scatter)
    ramp = np.linspace(1, 2, size) * 1e-4 * max(np.trace(scatter) / size, 1e-6)
    values, vectors = np.linalg.eigh(scatter + np.diag(ramp))
    return values[::-1], (vectors * np.sign(ramp @ vectors + 1e-300))[:, ::-1]


def well_conditioned(covariance: np.ndarray) -> np.ndarray:
    """A covariance [D, D] that float32 can invert, even for constant or duplicated features."""
    variances = diagonal(covariance)
    return floor_covariances(covariance[None], np.diag(1e-2 * np.maximum(variances, variance_floor(variances))))[0]


def variance_floor(variances: np.ndarray) -> np.ndarray:
    """What stands in for the variance [D] of a feature that never changes."""
    return np.maximum(variances, 1e-4 * max(float(np.median(variances)), 1e-6 * float(variances.max()), 1e-6))


def estimate_covariances(scatter: np.ndarray, counts: np.ndarray, smoothing: float, floor: float = 0.025) -> np.ndarray:
    """[N, D, D] scatters -> covariances, each with `smoothing` frames of the average one and above `floor` times it."""
    average = well_conditioned(symmetric(scatter.sum(axis=0)) / max(counts.sum(), _TINY))
    prior = smoothing + 1e-6
    covariances = (symmetric(scatter) + prior * average) / (counts + prior)[:, None, None]
    return floor_covariances(covariances, floor * average)


def factor_analysis_step(
    covariances: np.ndarray, loadings: np.ndarray, noise: np.ndarray, floor: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """One EM step of `loadings loadings' + diag(noise)` towards [N, D, D] covariances. Zero columns stay zero."""
    scaled = loadings / noise[:, :, None]  # [N, D, R]
    posterior = np.linalg.inv(np.eye(loadings.shape[2]) + transposed(loadings) @ scaled)
    gain = scaled @ posterior  # E[factor | x] = gain' x
    cross = covariances @ gain
    loadings = transposed(np.linalg.solve(posterior + transposed(gain) @ cross, transposed(cross)))
    return loadings, np.maximum(diagonal(covariances) - (loadings * cross).sum(axis=2), floor)
