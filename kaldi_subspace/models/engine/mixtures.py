"""Scores states that each sum over Gaussians of their own. Frames run along the last axis, in the vector lanes."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from kaldi_subspace.compiled import vector_kernel
from kaldi_subspace.models.engine.vector_math import exp_negative, log_positive

TILE_FRAMES = 256
_TILE_GAUSSIANS = 512  # a tile of scores stays in the second-level cache


@vector_kernel
def segment_logsumexp(terms: np.ndarray, offsets: np.ndarray, out: np.ndarray) -> None:
    """out[j] = log sum exp of the rows `offsets[j]:offsets[j + 1]` of `terms` [N, T], counted from `offsets[0]`."""
    frames = terms.shape[1]
    peak, total = np.empty(frames, np.float32), np.empty(frames, np.float32)
    for j in range(len(offsets) - 1):
        first, last = offsets[j] - offsets[0], offsets[j + 1] - offsets[0]
        for t in range(frames):
            peak[t], total[t] = terms[first, t], 0
        for row in range(first + 1, last):
            for t in range(frames):
                peak[t] = terms[row, t] if terms[row, t] > peak[t] else peak[t]
        for row in range(first, last):
            for t in range(frames):
                total[t] += exp_negative(terms[row, t] - peak[t])
        for t in range(frames):
            out[j, t] = peak[t] + log_positive(total[t])


@vector_kernel
def _add_rows(terms: np.ndarray, table: np.ndarray, rows: np.ndarray) -> None:
    for n in range(len(terms)):
        row = rows[n]
        for t in range(terms.shape[1]):
            terms[n, t] += table[row, t]


def tiles_of(offsets: np.ndarray, size: int = _TILE_GAUSSIANS) -> list[tuple[int, int]]:
    """Runs of whole segments with about `size` elements each."""
    starts = np.unique(np.searchsorted(offsets, np.arange(0, offsets[-1], size), side="right") - 1)
    return list(pairwise([*starts.tolist(), len(offsets) - 1]))


@dataclass(frozen=True, eq=False)
class LinearMixtures:
    """log p(x | j) = log sum over j's Gaussians g of exp(coefficients[g] . inputs(x) + shared(x)[components[g]])."""

    offsets: np.ndarray  # [J + 1] into the Gaussians
    coefficients: np.ndarray  # [G, F] float32
    components: np.ndarray | None = None  # [G] int32

    @cached_property
    def _tiles(self) -> list[tuple[int, int]]:
        return tiles_of(self.offsets)

    def score(self, inputs: np.ndarray, shared: np.ndarray | None = None) -> np.ndarray:
        """`inputs` [F, T] and `shared` [I, T] -> [T, J], as a transposed view."""
        out = np.empty((len(self.offsets) - 1, inputs.shape[1]), np.float32)
        for first, last in self._tiles:
            gaussians = slice(self.offsets[first], self.offsets[last])
            terms = self.coefficients[gaussians] @ inputs
            if shared is not None and self.components is not None:
                _add_rows(terms, shared, self.components[gaussians])
            segment_logsumexp(terms, self.offsets[first : last + 1], out[first:last])
        return out.T


def lanes(feats: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """[T, D] -> [D + 1, T']: centred, over a row of ones, with zero frames added to fill the last vector."""
    frames, dim = feats.shape
    inputs = np.zeros((dim + 1, -(-frames // 16) * 16), np.float32)
    inputs[:dim, :frames] = (feats - centre).T
    inputs[dim] = 1
    return inputs
