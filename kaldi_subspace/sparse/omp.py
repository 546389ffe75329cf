"""Orthogonal matching pursuit (Algorithm 2), on the Gram matrix."""

import numpy as np

from kaldi_subspace.compiled import vector_kernel
from kaldi_subspace.errors import InputError
from kaldi_subspace.sparse import cholesky, spams_solver
from kaldi_subspace.sparse.arrays import Rows, coding_problem, gram_form, squared_norms


def omp(signals: Rows, atoms: Rows, max_atoms: int, *, max_error: float = 0.0, solver: str = "native") -> np.ndarray:
    """Codes [T, M] with at most `max_atoms` atoms each, and fewer once the squared error is down to `max_error`.

    Atoms need not have unit length: the one at the smallest angle to the residual enters.
    """
    signals, atoms = coding_problem(signals, atoms)
    if max_atoms < 1:
        raise InputError(f"a code must be allowed at least 1 atom, not {max_atoms}")
    max_atoms = min(max_atoms, *atoms.shape)
    if spams_solver.is_chosen(solver):
        return spams_solver.omp(signals, atoms, max_atoms, max_error)
    gram, correlations = gram_form(signals, atoms)
    codes = np.zeros(correlations.shape, np.float32)
    _pursue(gram, correlations, squared_norms(signals).astype(np.float64), max_atoms, float(max_error), codes)
    return codes


@vector_kernel
def _pursue(
    gram: np.ndarray, correlations: np.ndarray, energy: np.ndarray, max_atoms: int, max_error: float, codes: np.ndarray
) -> None:
    factor, weights = np.empty((max_atoms, max_atoms)), np.empty(max_atoms)
    active = np.empty(max_atoms, np.int64)
    residual, scale = np.empty(len(gram), np.float32), np.empty(len(gram), np.float32)
    for m in range(len(gram)):
        scale[m] = 1 / gram[m, m] if gram[m, m] > 0 else 0
    for t in range(len(codes)):
        error, code = energy[t], codes[t]
        for size in range(max_atoms):
            cholesky.correlate_residual(gram, correlations[t], code, active, size, residual)
            atom, best = 0, 0.0
            for m in range(len(gram)):
                if residual[m] * residual[m] * scale[m] > best:
                    atom, best = m, residual[m] * residual[m] * scale[m]
            if best <= 1e-12 * energy[t] or (max_error > 0 and error <= max_error):
                break
            left = cholesky.regress(factor, size, active, gram, atom, weights)
            if left <= cholesky.DEPENDENT * gram[atom, atom]:
                break
            code[atom] = residual[atom] / left  # with the next loop, the least squares of equation 3.14
            for i in range(size):
                code[active[i]] -= code[atom] * weights[i]
            error -= code[atom] * residual[atom]
            factor[size, size], active[size] = np.sqrt(left), atom
