"""Gaussian selection: each frame's best components under a background model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_subspace.compiled import inner_kernel, kernel
from kaldi_subspace.features.transforms import apply_matrix
from kaldi_subspace.models.engine.components import Candidates, Components
from kaldi_subspace.models.engine.mixtures import TILE_FRAMES
from kaldi_subspace.models.engine.simd import LANES, aligned, filled, larger, largest, load, reaches, total, whole_lanes
from kaldi_subspace.models.engine.vector_math import F, U
from kaldi_subspace.models.linalg import chunks

NUM_SELECTED = 15
NUM_PRESELECTED = 50
_LIMIT = F(1e38)


@inner_kernel
def _threshold(row: np.ndarray, size: int, count: int) -> np.float32:
    """By bisection, a value that `count` of the first `size` in `row` [1, padded] reach; more only if they tie."""
    highest = negated = filled(-np.inf)
    for i in range(size, row.shape[1]):
        row[0, i] = row[0, 0]
    for i in range(0, row.shape[1], LANES):
        highest = larger(load(row, 0, i), highest)
        negated = larger(F(0) - load(row, 0, i), negated)
    for i in range(size, row.shape[1]):
        row[0, i] = -np.inf
    low, top = -largest(negated), largest(highest)
    high = top + abs(top) * F(1e-6) + F(1e-30)
    middle = F(0.5) * (low + high)
    while middle > low and middle < high:
        counts = filled(0)
        for i in range(0, row.shape[1], LANES):
            counts += reaches(load(row, 0, i), middle)
        excess = total(counts) - F(count)
        if excess == 0:
            return middle
        low = middle if excess > 0 else low
        high = high if excess > 0 else middle
        middle = F(0.5) * (low + high)
    return low


@kernel
def _best_columns(scores: np.ndarray, count: int, row: np.ndarray) -> np.ndarray:
    frames, size = scores.shape
    columns, found = np.empty((frames, count), np.int32), np.empty(size + 1, np.int32)
    for t in range(frames):
        for i in range(size):
            row[0, i] = F(0) - larger(F(0) - larger(scores[t, i], -_LIMIT), -_LIMIT)  # finite, even for a NaN
        n, threshold = U(0), _threshold(row, size, count)
        for i in range(size):
            found[n] = i
            n += U(row[0, i] >= threshold)  # no branch to mispredict
        ties, k = np.int64(n) - count, 0
        if ties == 0:
            for k in range(count):
                columns[t, k] = found[k]
            continue
        for i in found[:n]:
            if ties and row[0, i] == threshold:
                ties -= 1
            elif k < count:
                columns[t, k] = i
                k += 1
    return columns


def best_columns(scores: np.ndarray, count: int) -> np.ndarray:
    """The columns of each row's `count` highest float32 scores, in ascending order."""
    return _best_columns(scores, count, aligned(1, whole_lanes(scores.shape[1])))


@dataclass(frozen=True, eq=False)
class Selector:
    """Two stages: diagonal Gaussians make a shortlist, and the exact ones choose from it."""

    components: Components
    log_weights: np.ndarray  # [I] float32
    diagonal: np.ndarray  # [I, 2 D + 1] float32 coefficients of [x, x^2, 1]
    rotation: np.ndarray | None = None  # [D, D + 1] affine map into the diagonal Gaussians' space
    num_selected: int = NUM_SELECTED

    @cached_property
    def weighted(self) -> Components:
        return self.components.shifted(np.zeros(1), self.log_weights)

    def shortlist(self, feats: np.ndarray) -> tuple[Candidates, np.ndarray]:
        """The first stage's candidates, and their exact weighted log-likelihoods [T, N]."""
        length = min(max(NUM_PRESELECTED, self.num_selected), len(self.components))
        rotated = feats if self.rotation is None else apply_matrix(feats, self.rotation)
        inputs = np.concatenate([rotated, rotated * rotated, np.ones((len(feats), 1), np.float32)], axis=1)
        tiles = chunks(len(feats), TILE_FRAMES)
        shortlist = np.concatenate([best_columns(inputs[tile] @ self.diagonal.T, length) for tile in tiles])
        candidates = Candidates.of_selection(shortlist)
        return candidates, self.weighted.project(feats, candidates)[0].reshape(shortlist.shape)

    def select(self, feats: np.ndarray) -> np.ndarray:
        """[T, D] -> [T, K] int32 components."""
        count = min(self.num_selected, len(self.components))
        selection = np.empty((len(feats), count), np.int32)
        for tile in chunks(len(feats), 3 * TILE_FRAMES):
            candidates, scores = self.shortlist(feats[tile])
            shortlist = candidates.components.reshape(scores.shape)
            selection[tile] = np.take_along_axis(shortlist, best_columns(scores, count), axis=1)
        return selection
