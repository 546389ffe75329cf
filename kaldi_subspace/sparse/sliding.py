"""The collaborative hierarchical lasso (equation 3.20) on a window that slides along a sequence (section 4.3.3.2).

Each window starts from the codes of the one before, and works only on the entries that are in use or should be.
"""

import numpy as np
from numpy.typing import ArrayLike

from kaldi_subspace.compiled import vector_kernel
from kaldi_subspace.errors import InputError
from kaldi_subspace.sparse.group_lasso import descend, group_starts, shrink

_MAX_ROUNDS = 200  # rounding could make entries leave and join for ever


def sliding_lasso_from_gram(
    gram: np.ndarray,
    correlations: np.ndarray,
    group_sizes: ArrayLike,
    width: int,
    group_penalty: float,
    penalty: float,
    nonnegative: bool,
    tolerance: float = 1e-4,
) -> np.ndarray:
    """Codes [T, M]. Row t is that of `collaborative_lasso` on `width` frames around t, moved inwards at the ends."""
    if width < 1:
        raise InputError(f"a window needs at least 1 frame, not {width}")
    starts, width = group_starts(group_sizes, len(gram)), min(width, len(correlations))
    codes = np.zeros(correlations.shape, np.float32)
    window = np.zeros((width, len(gram)), np.float32)
    for first in range(len(codes) - width + 1 if width else 0):
        own = correlations[first : first + width]
        window[:-1] = window[1:]
        limit = tolerance * float(np.abs(own).max())
        _solve(gram, own, starts, float(group_penalty), np.float32(penalty), nonnegative, limit, window)
        settled = (width - 1) // 2 if first else 0
        codes[first + settled : first + width] = window[settled:]
    return codes


@vector_kernel
def _solve(
    gram: np.ndarray,
    correlations: np.ndarray,
    starts: np.ndarray,
    group_penalty: float,
    penalty: np.float32,
    nonnegative: bool,
    limit: float,
    codes: np.ndarray,
) -> None:
    width, num_atoms = codes.shape
    pull = np.empty(codes.shape, np.float32)  # each atom's correlation with the residual, beyond the L1 penalty
    frames, atoms, bounds = np.empty(codes.size, np.int64), np.empty(codes.size, np.int64), np.zeros_like(starts)
    joining, finished = -1, False
    for turn in range(_MAX_ROUNDS):
        size, groups, excess = 0, 0, 0.0
        if turn:
            for t in range(width):
                for m in range(num_atoms):
                    pull[t, m] = correlations[t, m]
                for atom in range(num_atoms):
                    weight = codes[t, atom]
                    if weight != 0:
                        for m in range(num_atoms):
                            pull[t, m] -= weight * gram[atom, m]
                for m in range(num_atoms):
                    pull[t, m] = abs(shrink(pull[t, m], penalty, nonnegative))
            joining, excess = _most_wanted(codes, pull, starts, group_penalty)
            if excess <= limit and finished:
                return
        for group in range(len(starts) - 1):
            for t in range(width):
                for m in range(starts[group], starts[group + 1]):
                    if codes[t, m] != 0 or (group == joining and pull[t, m] > 0):
                        frames[size], atoms[size] = t, m
                        size += 1
            if size > bounds[groups]:
                groups += 1
                bounds[groups] = size
        small = np.zeros((size, size), np.float32)
        wanted, code = np.empty(size, np.float32), np.empty(size, np.float32)
        for i in range(size):
            wanted[i], code[i] = correlations[frames[i], atoms[i]], codes[frames[i], atoms[i]]
            for j in range(size):
                if frames[i] == frames[j]:
                    small[i, j] = gram[atoms[i], atoms[j]]
        finished = turn > 0 and excess / 10 <= limit  # rough, while much may still join
        goal = limit if finished else max(excess / 10, 10 * limit if not turn else limit)
        descend(small, wanted, bounds[: groups + 1], group_penalty, penalty, nonnegative, goal, code)
        for i in range(size):
            codes[frames[i], atoms[i]] = code[i]


@vector_kernel
def _most_wanted(codes: np.ndarray, pull: np.ndarray, starts: np.ndarray, group_penalty: float) -> tuple[int, float]:
    """The group whose zero entries are furthest from optimal, or -1, and how far."""
    best, excess = -1, 0.0
    for group in range(len(starts) - 1):
        used, energy, largest = False, 0.0, 0.0
        for t in range(len(codes)):
            for m in range(starts[group], starts[group + 1]):
                if codes[t, m] != 0:
                    used = True
                else:
                    energy += pull[t, m] ** 2
                    largest = max(largest, pull[t, m])
        own = largest if used else np.sqrt(energy) - group_penalty
        if own > excess:
            best, excess = group, own
    return best, excess
