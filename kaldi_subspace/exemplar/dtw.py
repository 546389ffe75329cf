"""Template matching by dynamic time warping, the baseline of section 4.4.7.1 of Dighe's thesis."""

from collections.abc import Sequence

import numpy as np

from kaldi_subspace.compiled import kernel
from kaldi_subspace.errors import InputError
from kaldi_subspace.sparse.arrays import squared_norms, unit_rows

_FLOOR = 1e-8


def local_distances(test: np.ndarray, template: np.ndarray, distance: str) -> np.ndarray:
    """[T, S], between the frames of posteriors [T, K] and [S, K]. `euclidean` and `hellinger` are squared."""
    p, q = np.maximum(test, _FLOOR, dtype=np.float64), np.maximum(template, _FLOOR, dtype=np.float64)
    if distance in ("hellinger", "bhattacharyya"):
        p, q = np.sqrt(p), np.sqrt(q)
    if distance in ("euclidean", "hellinger"):
        return squared_norms(p)[:, None] + squared_norms(q) - 2 * p @ q.T
    if distance in ("dot", "bhattacharyya"):
        return -np.log(p @ q.T)
    if distance == "cosine":
        return -np.log(unit_rows(p) @ unit_rows(q).T)
    test_entropy, template_entropy = -(p * np.log(p)).sum(axis=1, keepdims=True), -(q * np.log(q)).sum(axis=1)
    from_template = -np.log(p) @ q.T - template_entropy  # KL(template || test)
    if distance == "kl":
        return from_template
    from_test = -p @ np.log(q).T - test_entropy
    if distance == "symmetric-kl":
        return from_template + from_test
    if distance == "weighted-kl":  # each direction by the inverse entropy of its reference
        first, second = np.maximum(test_entropy, _FLOOR), np.maximum(template_entropy, _FLOOR)
        return (first * from_template + second * from_test) / (first + second)
    raise InputError(f"{distance} is no distance between posteriors")


def warped_distances(test: np.ndarray, templates: Sequence[np.ndarray], distance: str) -> np.ndarray:
    """To each template. A diagonal step counts twice, so every path has the weight T + S, by which it is divided."""
    ends = np.cumsum([len(template) for template in templates])
    return _warp(local_distances(test, np.concatenate(templates), distance), ends)


@kernel
def _warp(local: np.ndarray, ends: np.ndarray) -> np.ndarray:
    totals, costs = np.empty(len(ends)), np.full(local.shape[1], np.inf)
    first = 0
    for index in range(len(ends)):
        for t in range(len(local)):
            left, diagonal = np.inf, np.inf if t else 0.0
            for s in range(first, ends[index]):
                left = min(min(left, costs[s]) + local[t, s], diagonal + 2 * local[t, s])
                diagonal, costs[s] = costs[s], left
        totals[index] = costs[ends[index] - 1] / (len(local) + ends[index] - first)
        first = ends[index]
    return totals
