"""Robust PCA (equation 5.1) by principal component pursuit (Candes and others, 2011)."""

import logging

import numpy as np

from kaldi_subspace.errors import InputError

log = logging.getLogger(__name__)


def robust_pca(
    matrix: np.ndarray, penalty: float | None = None, *, tolerance: float = 1e-5, max_steps: int = 2000
) -> tuple[np.ndarray, np.ndarray]:
    """The split `matrix` = low_rank + sparse that minimises |low_rank|_* + penalty |sparse|_1, in float64.

    The default penalty is 1 / sqrt(the longer side). The method is ADMM, with its two residuals kept in balance.
    """
    matrix = np.asarray(matrix, dtype=np.float64)
    if matrix.ndim != 2 or not np.isfinite(matrix).all():
        raise InputError("robust PCA needs a matrix with no NaN or infinity")
    if penalty is not None and not penalty > 0:
        raise InputError(f"the penalty must be above 0, not {penalty}")
    low_rank, sparse, multiplier = np.zeros((3, *matrix.shape))
    if not matrix.any():
        return low_rank, sparse
    penalty = penalty or max(matrix.shape) ** -0.5
    scale = np.linalg.norm(matrix)
    stiffness = matrix.size / (4 * np.abs(matrix).sum())
    for step in range(max_steps):
        low_rank = _shrink_singular_values(matrix - sparse + multiplier / stiffness, 1 / stiffness)
        previous, sparse = sparse, matrix - low_rank + multiplier / stiffness
        sparse -= np.clip(sparse, -penalty / stiffness, penalty / stiffness)
        misfit = matrix - low_rank - sparse
        multiplier += stiffness * misfit
        primal = np.linalg.norm(misfit) / scale
        dual = stiffness * np.linalg.norm(sparse - previous) / np.linalg.norm(multiplier) / 100
        if max(primal, dual) <= tolerance:
            break
        if step < 100:  # ADMM converges once the stiffness has settled
            stiffness *= 2 if primal > 3 * dual else 0.5 if dual > 3 * primal else 1
    else:
        log.warning("robust PCA had not converged after %d steps", max_steps)
    return low_rank, sparse


def _shrink_singular_values(matrix: np.ndarray, threshold: float) -> np.ndarray:
    """Through the smaller Gram matrix, which costs a fraction of an SVD."""
    if len(matrix) > matrix.shape[1]:
        return _shrink_singular_values(matrix.T, threshold).T
    squares, vectors = np.linalg.eigh(matrix @ matrix.T)
    kept = squares > threshold**2
    vectors = vectors[:, kept]
    return (vectors * (1 - threshold / np.sqrt(squares[kept]))) @ (vectors.T @ matrix)
