"""Kaldi's feature transforms on [frames, dim] float32 arrays. Frames past either end repeat the nearest one."""

import numpy as np

_VARIANCE_FLOOR = 1e-20


def apply_cmvn(feats: np.ndarray, stats: np.ndarray, norm_vars: bool, skip_dims: tuple[int, ...] = ()) -> np.ndarray:
    """`stats` is [2, dim + 1]: the sums and then the count in row 0, the sums of squares in row 1."""
    count = stats[0, -1]
    mean = stats[0, :-1] / count
    scale = np.ones_like(mean)
    if norm_vars:
        scale = np.maximum(stats[1, :-1] / count - mean**2, _VARIANCE_FLOOR) ** -0.5
    mean[list(skip_dims)], scale[list(skip_dims)] = 0.0, 1.0
    return feats * scale.astype(np.float32) - (mean * scale).astype(np.float32)


def splice(feats: np.ndarray, left: int, right: int) -> np.ndarray:
    """[T, D] -> [T, (left + 1 + right) D], earliest frame first."""
    frames, dim = feats.shape
    rows = np.clip(np.arange(frames)[:, None] + np.arange(-left, right + 1), 0, frames - 1)
    return feats[rows].reshape(frames, (left + 1 + right) * dim)


def delta_filters(order: int, window: int) -> np.ndarray:
    """[order + 1, 2 order window + 1]: row n holds the weights of the neighbouring frames in the n-th delta."""
    slope = np.arange(-window, window + 1, dtype=np.float64)
    slope /= (slope**2).sum()
    filters = [np.ones(1)]
    for _ in range(order):
        filters.append(np.convolve(filters[-1], slope))
    return np.stack([np.pad(taps, (order - n) * window) for n, taps in enumerate(filters)])


def add_deltas(feats: np.ndarray, order: int, window: int) -> np.ndarray:
    """[T, D] -> [T, (order + 1) D]."""
    matrix = np.kron(delta_filters(order, window), np.eye(feats.shape[1])).astype(np.float32)
    return splice(feats, order * window, order * window) @ matrix.T


def apply_matrix(feats: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """A linear transform, or an affine one whose last column is the offset."""
    dim = feats.shape[1]
    result = feats @ matrix[:, :dim].T.astype(np.float32)
    if matrix.shape[1] > dim:
        result += matrix[:, dim].astype(np.float32)
    return result


def splicing_matrix(dim: int, context: int, order: int = 0, window: int = 2) -> np.ndarray:
    """Maps static frames spliced by `context + order * window` to frames with deltas spliced by `context`."""
    filters = delta_filters(order, window)
    shifted = [np.pad(filters, ((0, 0), (shift, 2 * context - shift))) for shift in range(2 * context + 1)]
    return np.kron(np.concatenate(shifted), np.eye(dim)).astype(np.float32)
