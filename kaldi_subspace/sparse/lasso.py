"""The lasso (equation 3.16), solved exactly by an active-set method.

Atoms of one senone are nearly parallel, which stalls coordinate descent. This is Goldfarb and Idnani's method on the
lasso's dual: the atom that most violates |d . residual| <= penalty enters, while the active atoms hold their
correlations at the penalty and leave when their weight reaches zero. It needs no path, and copes with repeated atoms.
"""

import numpy as np

from kaldi_subspace.compiled import vector_kernel
from kaldi_subspace.sparse import cholesky, spams_solver
from kaldi_subspace.sparse.arrays import Rows, coding_problem, gram_form

_TOLERANCE = 2e-6  # of a signal's largest correlation: float32's noise


def lasso(
    signals: Rows, atoms: Rows, penalty: float, *, nonnegative: bool = False, solver: str = "native"
) -> np.ndarray:
    """The codes [T, M] that minimise |z - a @ atoms|^2 / 2 + penalty |a|_1 for each signal z."""
    signals, atoms = coding_problem(signals, atoms, penalty)
    if spams_solver.is_chosen(solver):
        return spams_solver.lasso(signals, atoms, penalty, nonnegative)
    return lasso_from_gram(*gram_form(signals, atoms), penalty, nonnegative)


def lasso_from_gram(gram: np.ndarray, correlations: np.ndarray, penalty: float, nonnegative: bool) -> np.ndarray:
    codes = np.zeros(correlations.shape, np.float32)
    _solve(gram, correlations, float(penalty), nonnegative, np.empty((len(gram) + 1, len(gram) + 1)), codes)
    return codes


@vector_kernel
def _strongest(values: np.ndarray, nonnegative: bool) -> int:
    """The index of the largest magnitude, or of the largest positive value.

    Positive floats order as their bits do, and a maximum of integers vectorises where one of floats does not.
    """
    bits = values.view(np.int32)
    mask = np.int32(-1 if nonnegative else 0x7FFFFFFF)
    best = np.int32(0)
    for m in range(len(bits)):
        best = max(best, np.int32(bits[m] & mask))
    for m in range(len(bits)):
        if np.int32(bits[m] & mask) == best:
            return m
    return 0


@vector_kernel
def _solve(
    gram: np.ndarray, correlations: np.ndarray, penalty: float, nonnegative: bool, factor: np.ndarray, codes: np.ndarray
) -> None:
    num_atoms = len(gram)
    active = np.empty(num_atoms, np.int64)
    code, signs, weights = np.zeros(num_atoms), np.empty(num_atoms), np.empty(num_atoms)
    residual = np.empty(num_atoms, np.float32)
    for t in range(len(codes)):
        size = 0
        tolerance = _TOLERANCE * abs(correlations[t, _strongest(correlations[t], nonnegative)])
        for _ in range(20 * num_atoms):  # rounding could make a degenerate problem cycle
            cholesky.correlate_residual(gram, correlations[t], code, active, size, residual)
            atom = _strongest(residual, nonnegative)
            sign = signs[atom] = 1.0 if nonnegative or residual[atom] > 0 else -1.0
            excess = sign * residual[atom] - penalty
            if excess <= tolerance:
                break
            while True:
                # Along code[atom] += sign * step and code[active] -= sign * step * weights, the cost is a parabola.
                curvature = cholesky.regress(factor, size, active, gram, atom, weights)
                curvature = max(curvature, cholesky.DEPENDENT * gram[atom, atom])
                step, leaving = excess / curvature, -1
                for i in range(size):
                    shrinkage = sign * weights[i] * signs[active[i]]
                    if abs(code[active[i]]) < step * shrinkage:
                        step, leaving = abs(code[active[i]]) / shrinkage, i
                for i in range(size):
                    code[active[i]] -= sign * step * weights[i]
                code[atom] += sign * step
                if leaving < 0:
                    break
                excess -= step * curvature
                code[active[leaving]] = 0
                cholesky.remove(factor, size, active, leaving)
                size -= 1
            factor[size, size], active[size] = np.sqrt(curvature), atom
            size += 1
        for i in range(size):
            codes[t, active[i]] = code[active[i]]
            code[active[i]] = 0
