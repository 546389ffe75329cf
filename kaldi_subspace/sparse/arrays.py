"""The checks and conversions that the solvers share."""

from typing import TypeAlias

import numpy as np
from scipy.sparse import csr_array, issparse

from kaldi_subspace.errors import InputError

Rows: TypeAlias = np.ndarray | csr_array


def as_rows(values: Rows, name: str) -> Rows:
    """A finite float32 matrix, which stays sparse if it is."""
    rows = csr_array(values, dtype=np.float32) if issparse(values) else np.asarray(values, dtype=np.float32)
    if rows.ndim != 2:
        raise InputError(f"the {name} must be a matrix with one in each row, not of shape {rows.shape}")
    if not np.isfinite(rows.data if issparse(rows) else rows).all():
        raise InputError(f"the {name} hold a NaN or an infinity")
    return rows


def coding_problem(signals: Rows, atoms: Rows, *penalties: float) -> tuple[Rows, Rows]:
    signals, atoms = as_rows(signals, "signals"), as_rows(atoms, "atoms")
    if signals.shape[1] != atoms.shape[1]:
        raise InputError(f"the signals have dimension {signals.shape[1]}, but the atoms {atoms.shape[1]}")
    if not atoms.shape[0]:
        raise InputError("the dictionary has no atoms")
    for penalty in penalties:
        if not 0 <= penalty < np.inf:
            raise InputError(f"a penalty must be finite and at least 0, not {penalty}")
    return signals, atoms


def dense(rows: Rows) -> np.ndarray:
    return rows if isinstance(rows, np.ndarray) else rows.toarray()


def gram_form(signals: Rows, atoms: Rows) -> tuple[np.ndarray, np.ndarray]:
    """All that a least-squares coder needs: the atoms' Gram matrix [M, M] and their correlations [T, M]."""
    atoms = dense(atoms)
    return atoms @ atoms.T, np.ascontiguousarray(signals @ atoms.T)


def squared_norms(rows: Rows) -> np.ndarray:
    return np.einsum("td,td->t", rows, rows) if isinstance(rows, np.ndarray) else rows.power(2).sum(axis=1)


def unit_rows(rows: np.ndarray) -> np.ndarray:
    """Each row scaled to unit length. A row of zeros stays."""
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-20)


def spread(count: int, most: int) -> np.ndarray:
    """Up to `most` evenly spaced positions among `count`."""
    size = min(count, most)
    return (2 * np.arange(size) + 1) * count // max(2 * size, 1)
