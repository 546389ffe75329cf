"""Principal components that keep a share of the variance (section 3.4), found without the covariance matrix."""

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.sparse.arrays import as_rows, dense

_BLOCK = 8
_DIRECT = 100  # up to this many rows or columns, a direct solution is the quicker


def principal_components(signals: np.ndarray, variability: float) -> tuple[np.ndarray, np.ndarray]:
    """The mean [D], and the fewest orthonormal components [L, D] whose eigenvalues reach `variability` percent."""
    signals = dense(as_rows(signals, "signals"))
    if not 0 <= variability <= 100:
        raise InputError(f"the variability must be a percentage, not {variability}")
    if not len(signals):
        raise InputError("cannot find principal components: there are no signals")
    mean = signals.mean(axis=0, dtype=np.float64).astype(np.float32)
    centred = signals - mean
    wanted = np.einsum("td,td->t", centred, centred).sum(dtype=np.float64) * variability / 100
    if wanted == 0:
        return mean, np.zeros((0, len(mean)), np.float32)
    components = _lanczos(centred, wanted) if min(centred.shape) > _DIRECT and variability < 100 else None
    return mean, _direct(centred, variability) if components is None else components


def _direct(centred: np.ndarray, variability: float) -> np.ndarray:
    """From the smaller of the two Gram matrices, in float64."""
    wide = len(centred) < centred.shape[1]
    rows = (centred if wide else centred.T).astype(np.float64)
    values, vectors = np.linalg.eigh(rows @ rows.T)
    values, vectors = values[::-1], vectors.T[::-1]
    totals = np.cumsum(values[values > 1e-11 * values[0]])  # the rest is the rounding of float32
    rank = np.searchsorted(totals, totals[-1] * (variability / 100)) + 1
    components = vectors[:rank] @ rows / np.sqrt(values[:rank, None]) if wide else vectors[:rank]
    return np.ascontiguousarray(components, dtype=np.float32)


def _lanczos(centred: np.ndarray, wanted: float) -> np.ndarray | None:
    """Block Lanczos on C = centred^T centred, which is only ever applied. None if the rank turns out not to be low.

    Products are float32 and the small eigenproblem float64, so that close eigenvalues are still told apart.
    """
    count, dim = centred.shape
    rng = np.random.default_rng(0)
    capacity = min(count, dim) * 2 // 3
    basis, images = np.empty((2, capacity, dim), np.float32)  # orthonormal rows v, and v C
    scores = np.empty((capacity, count))  # v centred^T
    projected = np.zeros((capacity, capacity))  # basis C basis^T, lower triangle
    block = rng.standard_normal((_BLOCK, count), np.float32) @ centred
    next_check = 3 * _BLOCK
    for size in range(_BLOCK, capacity + 1, _BLOCK):
        new = slice(size - _BLOCK, size)
        basis[new] = _orthonormalise(block, basis[: new.start], rng)
        scores[new] = block_scores = (centred @ basis[new].T).T
        images[new] = block = block_scores @ centred
        projected[new, :size] = scores[new] @ scores[:size].T
        if size < next_check:
            continue
        next_check = size + size // 8
        values, vectors = np.linalg.eigh(projected[:size, :size])
        values, vectors = values[::-1], vectors.T[::-1]
        rank = np.searchsorted(np.cumsum(values), wanted) + 1
        if rank >= size:
            continue
        mixing = vectors[:rank].astype(np.float32)
        components = mixing @ basis[:size]
        residuals = np.linalg.norm(mixing @ images[:size] - values[:rank, None] * components, axis=1)
        # A component leans out of the true subspace by at most its residual over its gap to the first one left out.
        if (residuals <= np.maximum(1e-4 * (values[:rank] - values[rank]), 1e-6 * values[0])).all():
            return components
    return None


def _orthonormalise(block: np.ndarray, basis: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Orthonormal rows for the part of `block` outside `basis`, filled up at random where it has too few directions."""
    for _ in range(2):  # the second round removes what float32 left in the first
        rows = (block - (block @ basis.T) @ basis).astype(np.float64)
        values, vectors = np.linalg.eigh(rows @ rows.T)
        missing = values <= 1e-12 * np.square(block, dtype=np.float64).sum() / len(block)
        block = ((vectors / np.sqrt(np.where(missing, 1, values))).T @ rows).astype(np.float32)
        if missing.any():
            block[missing] = rng.standard_normal((missing.sum(), block.shape[1])) / np.sqrt(block.shape[1])
            return _orthonormalise(block, basis, rng)
    return block
