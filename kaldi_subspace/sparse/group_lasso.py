"""The group and hierarchical lassos (equations 3.17 and 3.18), and their collaborative forms (3.19 and 3.20).

A group is a run of consecutive atoms, and `group_sizes` gives the length of each. All four are solved by accelerated
proximal gradient (FISTA) with restarts, until the optimality conditions hold to `tolerance` times the largest
correlation of a signal with an atom.
"""

import logging

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from kaldi_subspace.compiled import vector_kernel
from kaldi_subspace.errors import InputError
from kaldi_subspace.sparse import spams_solver
from kaldi_subspace.sparse.arrays import Rows, as_rows, coding_problem, dense, gram_form

log = logging.getLogger(__name__)

_MAX_STEPS = 20000


def group_starts(group_sizes: ArrayLike, num_atoms: int) -> np.ndarray:
    sizes = np.asarray(group_sizes, dtype=np.int64)
    if sizes.ndim != 1 or (sizes < 0).any() or sizes.sum() != num_atoms:
        raise InputError(f"the group sizes must be counts that sum to the {num_atoms} atoms, not to {sizes.sum()}")
    return np.concatenate([[0], np.cumsum(sizes)])


class GroupLasso:
    """Minimises |z - a @ atoms|^2 / 2 + group_penalty sum_G |a_G|_2 + penalty |a|_1 for each signal z.

    Groups join a working set one at a time, so the cost follows the groups in use and not the size of the dictionary.
    """

    def __init__(
        self,
        atoms: Rows,
        group_sizes: ArrayLike,
        group_penalty: float,
        penalty: float = 0.0,
        *,
        nonnegative: bool = False,
        tolerance: float = 1e-4,
        solver: str = "native",
    ) -> None:
        self.atoms = csr_array(as_rows(atoms, "atoms"))
        coding_problem(self.atoms[:0], self.atoms, group_penalty, penalty)
        self._starts = group_starts(group_sizes, self.atoms.shape[0])
        self._penalties = float(group_penalty), float(penalty), nonnegative
        self._tolerance = tolerance
        self._spams = spams_solver.is_chosen(solver)
        # Unsigned indices spare the compiled loops a test for negative ones.
        self._arrays = self.atoms.data, self.atoms.indices.astype(np.uint32), self.atoms.indptr.astype(np.uint64)

    def code(self, signals: Rows, candidates: np.ndarray | None = None) -> csr_array:
        """Sparse codes [T, M]. `candidates` [T, C] lists the distinct groups that each signal may use."""
        signals = np.ascontiguousarray(dense(as_rows(signals, "signals")))
        (num_atoms, dim), sizes = self.atoms.shape, np.diff(self._starts)
        if signals.shape[1] != dim:
            raise InputError(f"the signals have dimension {signals.shape[1]}, but the atoms {dim}")
        if candidates is None:
            if self._spams and len(signals):
                return csr_array(spams_solver.group_lasso(signals, self.atoms, sizes[sizes > 0], *self._penalties))
            candidates = np.broadcast_to(np.arange(len(sizes)), (len(signals), len(sizes)))
        if len(candidates) != len(signals) or ((candidates < 0) | (candidates >= len(sizes))).any():
            raise InputError(f"each of the {len(signals)} signals needs candidates among the {len(sizes)} groups")
        scratch = np.zeros((dim, sizes.max()), np.float32)
        members, weights = [np.zeros(0, np.int64)], [np.zeros(0, np.float32)]
        for signal, groups in zip(signals, candidates, strict=True):
            chosen, code = self._code_one(signal, groups.astype(np.int64), scratch)
            members.append(chosen)
            weights.append(code)
        offsets = np.cumsum([len(part) for part in members])
        codes = csr_array((np.concatenate(weights), np.concatenate(members), offsets), shape=(len(signals), num_atoms))
        codes.eliminate_zeros()
        return codes

    def _code_one(self, signal: np.ndarray, groups: np.ndarray, scratch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if not self._spams:
            return _code(signal, self._arrays, self._starts, groups, *self._penalties, self._tolerance, scratch)
        members = np.concatenate([np.arange(self._starts[group], self._starts[group + 1]) for group in groups])
        if not len(members):
            return members, np.zeros(0, np.float32)
        sizes = np.diff(self._starts)[groups]
        return members, spams_solver.group_lasso(signal[None], self.atoms[members], sizes[sizes > 0], *self._penalties)[
            0
        ]


def collaborative_lasso(
    signals: Rows,
    atoms: Rows,
    group_sizes: ArrayLike,
    group_penalty: float,
    penalty: float = 0.0,
    *,
    nonnegative: bool = False,
    tolerance: float = 1e-4,
) -> np.ndarray:
    """Codes A [T, M] that share their groups.

    They minimise |Z - A @ atoms|_F^2 / 2 + group_penalty sum_G |A[:, G]|_F + penalty |A|_1.
    """
    signals, atoms = coding_problem(signals, atoms, group_penalty, penalty)
    starts = np.unique(group_starts(group_sizes, atoms.shape[0]))
    gram, correlations = gram_form(signals, atoms)
    sizes, limit = np.diff(starts), tolerance * np.abs(correlations).max(initial=0)
    curvature = np.float32(max(np.linalg.eigvalsh(gram)[-1], 1e-20))
    codes = ahead = np.zeros_like(correlations)
    momentum = 1.0
    for _ in range(_MAX_STEPS):
        fresh = curvature * ahead + correlations - ahead @ gram
        fresh -= np.clip(fresh, -np.inf if nonnegative else -penalty, penalty)
        lengths = np.sqrt(np.add.reduceat(np.einsum("tm,tm->m", fresh, fresh), starts[:-1]))
        fresh *= np.repeat(np.maximum(lengths - group_penalty, 0) / np.maximum(lengths, 1e-20) / curvature, sizes)
        if curvature * np.abs(fresh - ahead).max(initial=0) <= limit:
            return fresh
        if np.vdot(ahead - fresh, fresh - codes) > 0:
            momentum = 1.0
        previous, momentum = momentum, (1 + (1 + 4 * momentum**2) ** 0.5) / 2
        codes, ahead = fresh, fresh + (previous - 1) / momentum * (fresh - codes)
    log.warning("the collaborative lasso had not converged after %d steps", _MAX_STEPS)
    return codes


_Csr = tuple[np.ndarray, np.ndarray, np.ndarray]  # values, columns, offsets


@vector_kernel
def shrink(value: np.float32, penalty: np.float32, nonnegative: bool) -> np.float32:
    return value - (min(value, penalty) if nonnegative else min(max(value, -penalty), penalty))


@vector_kernel
def _correlate(atoms: _Csr, atom: int, vector: np.ndarray) -> np.float32:
    values, columns, offsets = atoms
    total = np.float32(0)
    for entry in range(offsets[atom], offsets[atom + 1]):
        total += values[entry] * vector[columns[entry]]
    return total


@vector_kernel
def _grow_gram(gram: np.ndarray, atoms: _Csr, members: np.ndarray, scratch: np.ndarray) -> np.ndarray:
    """The Gram matrix of `members`, given that of all but the last group. `scratch` is zero before and after."""
    values, columns, offsets = atoms
    old, size = len(gram), len(members)
    grown = np.zeros((size, size), np.float32)
    for j in range(old, size):
        for entry in range(offsets[members[j]], offsets[members[j] + 1]):
            scratch[columns[entry], j - old] = values[entry]
    for i in range(size):
        row = grown[i, old:]
        for entry in range(offsets[members[i]], offsets[members[i] + 1]):
            value, column = values[entry], columns[entry]
            for j in range(size - old):
                row[j] += value * scratch[column, j]
    for i in range(old):
        for j in range(size):
            grown[j, i] = gram[i, j] if j < old else grown[i, j]
    for j in range(old, size):
        for entry in range(offsets[members[j]], offsets[members[j] + 1]):
            scratch[columns[entry], j - old] = 0
    return grown


@vector_kernel
def descend(
    gram: np.ndarray,
    correlations: np.ndarray,
    bounds: np.ndarray,
    group_penalty: float,
    penalty: np.float32,
    nonnegative: bool,
    limit: float,
    code: np.ndarray,
) -> None:
    """FISTA on the working set, in place. Each group steps by its largest absolute row sum, which bounds `gram`."""
    size = len(code)
    curvature = np.full(len(bounds) - 1, 1e-20, np.float32)
    for group in range(len(curvature)):
        for i in range(bounds[group], bounds[group + 1]):
            total = np.float32(0)
            for j in range(size):
                total += abs(gram[i, j])
            curvature[group] = max(curvature[group], total)
    ahead, fresh = code.copy(), code.copy()
    momentum = 1.0
    for _ in range(_MAX_STEPS):
        for j in range(size):
            fresh[j] = correlations[j]
        for i in range(size):
            weight = ahead[i]
            if weight != 0:
                for j in range(size):
                    fresh[j] -= weight * gram[i, j]
        moved, uphill = np.float32(0), np.float32(0)
        for group in range(len(curvature)):
            first, last, bound = np.uint64(bounds[group]), np.uint64(bounds[group + 1]), curvature[group]
            energy = np.float32(0)
            for j in range(first, last):
                fresh[j] = shrink(bound * ahead[j] + fresh[j], penalty, nonnegative)
                energy += fresh[j] * fresh[j]
            scale = np.float32((1 - group_penalty / np.sqrt(energy)) / bound if energy > group_penalty**2 else 0)
            for j in range(first, last):
                fresh[j] *= scale
                gradient = bound * (ahead[j] - fresh[j])
                moved += gradient * gradient
                uphill += gradient * (fresh[j] - code[j])
        previous = 1.0 if uphill > 0 else momentum
        momentum = (1 + np.sqrt(1 + 4 * previous**2)) / 2
        push = np.float32((previous - 1) / momentum)
        for j in range(size):
            ahead[j] = fresh[j] + push * (fresh[j] - code[j])
            code[j] = fresh[j]
        if moved <= size * limit**2:
            break


@vector_kernel
def _code(
    signal: np.ndarray,
    atoms: _Csr,
    starts: np.ndarray,
    waiting: np.ndarray,
    group_penalty: float,
    penalty: float,
    nonnegative: bool,
    tolerance: float,
    scratch: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """One signal's working atoms and their weights. `waiting` lists the groups that may join, and is overwritten."""
    values, columns, offsets = atoms
    capacity = 0
    for group in waiting:
        capacity += starts[group + 1] - starts[group]
    members, bounds = np.empty(capacity, np.int64), np.zeros(len(waiting) + 1, np.int64)
    code, correlations = np.empty(capacity, np.float32), np.empty(capacity, np.float32)
    gram, residual = np.zeros((0, 0), np.float32), signal.copy()
    joined, largest, finished, l1 = 0, 0.0, True, np.float32(penalty)
    while True:
        best, excess = -1, 0.0
        for position in range(joined, len(waiting)):
            energy = 0.0
            for atom in range(starts[waiting[position]], starts[waiting[position] + 1]):
                correlation = _correlate(atoms, atom, residual)
                if not joined:
                    largest = max(largest, float(abs(correlation)))
                energy += float(shrink(correlation, l1, nonnegative)) ** 2
            if np.sqrt(energy) - group_penalty > excess:
                best, excess = position, np.sqrt(energy) - group_penalty
        size, limit = bounds[joined], tolerance * largest
        if excess > limit:
            group, waiting[best] = waiting[best], waiting[joined]
            for atom in range(starts[group], starts[group + 1]):
                members[size], code[size], correlations[size] = atom, 0, _correlate(atoms, atom, signal)
                size += 1
            joined += 1
            bounds[joined] = size
            gram = _grow_gram(gram, atoms, members[:size], scratch)
            finished, limit = False, max(limit, excess / 100)  # rough, while more groups may join
        elif finished:
            return members[:size].copy(), code[:size].copy()
        else:
            finished = True
        descend(gram, correlations, bounds[: joined + 1], group_penalty, l1, nonnegative, limit, code[:size])
        residual = signal.copy()
        for i in range(size):
            for entry in range(offsets[members[i]], offsets[members[i] + 1]):
                residual[columns[entry]] -= code[i] * values[entry]
