"""Scores states that each sum over Gaussians of their own. Frames run along the last axis, in the vector lanes."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from kaldi_subspace.compiled import vector_kernel
from kaldi_subspace.models.engine.simd import LANES, aligned, filled, larger, load, padded, store, whole_lanes
from kaldi_subspace.models.engine.vector_math import (
    BLOCK,
    U,
    add_logs,
    exp_negative,
    log_positive,
    multiply_panel,
    sum_exponentials,
)

TILE_FRAMES = 368  # an odd number of cache lines, so that the rows of a tile spread over the cache
_TILE_GAUSSIANS = 512  # a tile of scores stays in the second-level cache
_RUN_GAUSSIANS = 64  # their coefficients and one panel of frames stay in the first-level cache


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
def _score_runs(
    runs: np.ndarray,
    offsets: np.ndarray,
    coefficients: np.ndarray,
    components: np.ndarray,
    inputs: np.ndarray,
    shared: np.ndarray,
    terms: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    for run in range(len(runs)):
        first, last = runs[run, 0], runs[run, 1]
        start = offsets[first]
        for t in range(0, inputs.shape[1], LANES):
            multiply_panel(coefficients, start, offsets[last], inputs, len(inputs), t, terms)
            for j in range(first, last):
                peak = filled(-np.inf)
                for g in range(offsets[j], offsets[j + 1]):
                    term = load(terms, g - start, 0) + load(shared, components[U(g)], t)
                    store(terms, g - start, 0, term)
                    peak = larger(term, peak)
                store(out, j, t, peak)
                store(sums, j - first, t, sum_exponentials(terms, offsets[j] - start, offsets[j + 1] - start, peak))
        for j in range(first, last):
            add_logs(out[j], sums[j - first])


def tiles_of(offsets: np.ndarray, size: int = _TILE_GAUSSIANS) -> list[tuple[int, int]]:
    """Runs of whole segments with about `size` elements each."""
    starts = np.unique(np.searchsorted(offsets, np.arange(0, offsets[-1], size), side="right") - 1)
    return list(pairwise([*starts.tolist(), len(offsets) - 1]))


@dataclass(frozen=True, eq=False)
class LinearMixtures:
    """log p(x | j) = log sum over j's Gaussians g of exp(coefficients[g] . inputs(x) + shared(x)[components[g]])."""

    offsets: np.ndarray  # [J + 1] into the Gaussians
    coefficients: np.ndarray  # [G, F] float32
    components: np.ndarray  # [G] int32

    @cached_property
    def padded_coefficients(self) -> np.ndarray:
        return padded(self.coefficients)

    @cached_property
    def _runs(self) -> tuple[np.ndarray, int, int]:
        """[N, 2] runs of states, and the most Gaussians and states in one."""
        runs = np.array(tiles_of(self.offsets, _RUN_GAUSSIANS))
        return runs, int(np.diff(self.offsets[runs]).max()), int(np.diff(runs).max())

    def score(self, inputs: np.ndarray, shared: np.ndarray) -> np.ndarray:
        """`inputs` [F, T] and `shared` [I, T], with T in whole lanes -> [T, J], as a transposed view."""
        (runs, gaussians, states), frames = self._runs, inputs.shape[1]
        out = aligned(len(self.offsets) - 1, frames)
        scratch = aligned(gaussians + BLOCK, LANES), aligned(states, frames)
        _score_runs(runs, self.offsets, self.coefficients, self.components, padded(inputs), shared, *scratch, out)
        return out.T


def lanes(feats: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """[T, D] -> [D + 1, T']: centred, over a row of ones, with zero frames added to fill the last vector."""
    frames, dim = feats.shape
    inputs = np.zeros((dim + 1, whole_lanes(frames)), np.float32)
    inputs[:dim, :frames] = (feats - centre).T
    inputs[dim] = 1
    return inputs
