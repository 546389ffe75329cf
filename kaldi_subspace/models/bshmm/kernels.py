"""Loops over Gaussians whose precisions are `diag(diagonals[g]) - F' F`, F being the rows `rows[g]:rows[g + 1]` of
`factors`. Entry c pairs the frame `frames[c]` with the Gaussian `gaussians[c]`.
"""

import numpy as np

from kaldi_subspace.compiled import vector_kernel


@vector_kernel
def add_half_squares(terms: np.ndarray, projections: np.ndarray, rows: np.ndarray) -> None:
    """terms[g] += half the squares of g's rows of `projections` [B, T], counted from `rows[0]`."""
    for g in range(len(terms)):
        for b in range(rows[g] - rows[0], rows[g + 1] - rows[0]):
            for t in range(terms.shape[1]):
                terms[g, t] += np.float32(0.5) * projections[b, t] * projections[b, t]


@vector_kernel
def _dot(a: np.ndarray, b: np.ndarray) -> np.float32:
    total = np.float32(0)
    for d in range(len(a)):
        total += a[d] * b[d]
    return total


@vector_kernel
def squared_distances(
    feats: np.ndarray,
    frames: np.ndarray,
    gaussians: np.ndarray,
    means: np.ndarray,
    diagonals: np.ndarray,
    factors: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    """[C]: r' P r, with r = x - mean."""
    out, residual = np.empty(len(frames), np.float32), np.empty(feats.shape[1], np.float32)
    for c in range(len(frames)):
        t, g, total = frames[c], gaussians[c], np.float32(0)
        for d in range(len(residual)):
            residual[d] = feats[t, d] - means[g, d]
            total += residual[d] * residual[d] * diagonals[g, d]
        for b in range(rows[g], rows[g + 1]):
            total -= _dot(factors[b], residual) ** 2
        out[c] = total
    return out


@vector_kernel
def add_moments(
    feats: np.ndarray,
    frames: np.ndarray,
    gaussians: np.ndarray,
    posteriors: np.ndarray,
    means: np.ndarray,
    factors: np.ndarray,
    rows: np.ndarray,
    counts: np.ndarray,
    sums: np.ndarray,
    squares: np.ndarray,
    cross: np.ndarray,
) -> None:
    """Add each entry's 1, r, r^2 and (F r) r'. A run of one Gaussian's entries is one matrix product."""
    dim, tile, start = feats.shape[1], 64, 0
    residuals, weighted = np.empty((tile, dim), np.float32), np.empty((tile, dim), np.float32)
    while start < len(frames):
        g, count = gaussians[start], 0
        while count < tile and start + count < len(frames) and gaussians[start + count] == g:
            t, posterior = frames[start + count], posteriors[start + count]
            counts[g] += posterior
            for d in range(dim):
                residuals[count, d] = feats[t, d] - means[g, d]
            for d in range(dim):
                weighted[count, d] = posterior * residuals[count, d]
            for d in range(dim):
                sums[g, d] += weighted[count, d]
                squares[g, d] += weighted[count, d] * residuals[count, d]
            count += 1
        if rows[g + 1] > rows[g]:
            product = np.dot(np.dot(factors[rows[g] : rows[g + 1]], residuals[:count].T), weighted[:count])
            for n in range(len(product)):
                for d in range(dim):
                    cross[rows[g] + n, d] += product[n, d]
        start += count


@vector_kernel
def times_precisions(
    vectors: np.ndarray,
    frames: np.ndarray,
    gaussians: np.ndarray,
    posteriors: np.ndarray,
    means: np.ndarray,
    diagonals: np.ndarray,
    factors: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    """[T, D]: the sum over each frame's entries of posterior P (vectors[t] - means[g]). `means` may have no rows."""
    out, residual = np.zeros_like(vectors), np.empty(vectors.shape[1], np.float32)
    for c in range(len(frames)):
        t, g, posterior = frames[c], gaussians[c], posteriors[c]
        for d in range(len(residual)):
            residual[d] = vectors[t, d] - means[g, d] if len(means) else vectors[t, d]
        for d in range(len(residual)):
            out[t, d] += posterior * diagonals[g, d] * residual[d]
        for b in range(rows[g], rows[g + 1]):
            along = posterior * _dot(factors[b], residual)
            for d in range(len(residual)):
                out[t, d] -= along * factors[b, d]
    return out
