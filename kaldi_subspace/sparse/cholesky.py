"""The Cholesky factor of an active set's Gram matrix, kept up to date as atoms enter and leave.

`factor[:size, :size]` is lower triangular, and `active[:size]` lists the atoms in its order.
"""

import numpy as np

from kaldi_subspace.compiled import vector_kernel

# An atom that keeps less than this share of its energy outside the active atoms' span lies in it, to float32 precision.
DEPENDENT = 1e-6


@vector_kernel
def regress(factor: np.ndarray, size: int, active: np.ndarray, gram: np.ndarray, atom: int, out: np.ndarray) -> float:
    """Put the least-squares weights of `atom` on the active atoms in `out`, and return the energy that is left.

    `factor[size]` receives the atom's row. To admit the atom, set `factor[size, size]` to the root of that energy.
    """
    row = factor[size]
    left = np.float64(gram[atom, atom])
    for i in range(size):
        value = np.float64(gram[atom, active[i]])
        for k in range(i):
            value -= factor[i, k] * row[k]
        row[i] = out[i] = value / factor[i, i]
        left -= row[i] * row[i]
    for i in range(size - 1, -1, -1):
        weight = out[i] = out[i] / factor[i, i]
        for k in range(i):
            out[k] -= factor[i, k] * weight
    return float(left)


@vector_kernel
def remove(factor: np.ndarray, size: int, active: np.ndarray, position: int) -> None:
    """Delete one atom, and restore the triangle with Givens rotations."""
    for i in range(position, size - 1):
        active[i] = active[i + 1]
        for k in range(i + 2):
            factor[i, k] = factor[i + 1, k]
    for k in range(position, size - 1):
        length = np.hypot(factor[k, k], factor[k, k + 1])
        cosine, sine = factor[k, k] / length, factor[k, k + 1] / length
        for i in range(k, size - 1):
            first, second = factor[i, k], factor[i, k + 1]
            factor[i, k] = cosine * first + sine * second
            factor[i, k + 1] = cosine * second - sine * first


@vector_kernel
def correlate_residual(
    gram: np.ndarray, correlations: np.ndarray, code: np.ndarray, active: np.ndarray, size: int, out: np.ndarray
) -> None:
    """Every atom's correlation with the residual, and zero for the active ones."""
    for m in range(len(out)):
        out[m] = correlations[m]
    for i in range(size):
        row, weight = gram[active[i]], np.float32(code[active[i]])
        for m in range(len(out)):
            out[m] -= weight * row[m]
    for i in range(size):
        out[active[i]] = 0
