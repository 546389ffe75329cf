"""Scores and statistics of substates. Both stay in the subspace: no mean is formed for a substate and a component."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from kaldi_subspace.compiled import inner_kernel, vector_kernel
from kaldi_subspace.models.engine.components import Candidates, Components, group_by
from kaldi_subspace.models.engine.posteriors import normalise
from kaldi_subspace.models.engine.selected import FRAME_TILE, mix_units, score_shared_vectors
from kaldi_subspace.models.engine.simd import LANES, aligned, filled, load, padded, store, whole_lanes
from kaldi_subspace.models.engine.substates import Substates
from kaldi_subspace.models.engine.vector_math import BLOCK, U, block_from, multiply_block
from kaldi_subspace.models.linalg import (
    chunks,
    quadratic_forms,
    safe_log,
)
from kaldi_subspace.models.statistics import Batch, Statistics


@dataclass(eq=False)
class SubstateStatistics(Statistics):
    """With r = x - centre[i], and v the substate's vector."""

    counts: np.ndarray  # [U, I]
    projected: np.ndarray  # [U, S] of z
    weight_counts: np.ndarray  # [W]
    moments: np.ndarray  # [I, D + 1, D + 1 + S] of [r; 1] [r; 1; v]'

    @staticmethod
    def zero_arrays(substates: Substates, count: int, dim: int) -> tuple[np.ndarray, ...]:
        units, width = substates.vectors.shape
        shapes = (units, count), (units, width), len(substates.weights), (count, dim + 1, dim + 1 + width)
        return tuple(np.zeros(shape) for shape in shapes)

    @property
    def component_counts(self) -> np.ndarray:
        return self.counts.sum(axis=0)

    @property
    def scatter(self) -> np.ndarray:
        dim = self.moments.shape[1] - 1
        return self.moments[:, :dim, :dim]

    @property
    def cross(self) -> np.ndarray:
        """[I, D, S]: the sums of r v', Y_i."""
        dim = self.moments.shape[1] - 1
        return self.moments[:, :dim, dim + 1 :]


@inner_kernel
def score_group(
    selected: np.ndarray,
    shared: np.ndarray,
    z: np.ndarray,
    vectors: np.ndarray,
    constants: np.ndarray,
    log_weights: np.ndarray,
    columns: np.ndarray,
    scores: np.ndarray,
) -> None:
    """scores[m, k] of one frame, for a group's substates m and the selected components k, which go in the lanes."""
    size, width = len(log_weights), len(selected)
    for k in range(width):
        for s in range(len(columns)):
            columns[s, k] = z[k, s]
    for m in range(size):
        store(scores, m, scores.shape[1] - LANES, filled(-np.inf))
        for k in range(width):
            scores[m, k] = constants[m, U(selected[k])] + shared[k]
    for start in range(0, size, BLOCK):
        for k in range(0, width, LANES):
            products = multiply_block(vectors, block_from(start, size), columns, 0, len(columns), k, filled(0))
            for n in range(BLOCK):
                if start + n < size:
                    store(scores, start + n, k, load(scores, start + n, k) + products[n] + log_weights[U(start + n)])


@vector_kernel
def _accumulate(
    order: np.ndarray,
    selection: np.ndarray,
    frame_weights: np.ndarray,
    first_units: np.ndarray,
    first_weights: np.ndarray,
    sizes: np.ndarray,
    vectors: np.ndarray,
    constants: np.ndarray,
    log_weights: np.ndarray,
    shared: np.ndarray,
    z: np.ndarray,
    counts: np.ndarray,
    projected: np.ndarray,
    weight_counts: np.ndarray,
    scratch: tuple[np.ndarray, ...],
) -> np.ndarray:
    """Returns the frames' log-likelihoods. Leaves posteriors in `shared`, and posterior-weighted vectors in `z`."""
    frames, width = selection.shape
    columns, scores, sums = scratch
    loglikes, kept, flat_scores = np.empty(frames), np.empty(len(scores) + 1, np.uint32), scores.reshape(-1)
    for t in order:
        unit, weight, size, first = first_units[t], first_weights[t], sizes[t], t * width
        own = log_weights[weight : weight + size]
        score_group(selection[t], shared[first:], z[first:], vectors[unit:], constants[unit:], own, columns, scores)
        loglikes[t] = normalise(flat_scores[: size * scores.shape[1]], frame_weights[t])
        for m in range(size):
            for s in range(0, z.shape[1], LANES):
                store(sums, m, s, filled(0))
        for k in range(width):
            c, i, occupancy, count = first + k, U(selection[t, k]), np.float32(0), U(0)
            for m in range(size):
                kept[count] = m
                count += U(scores[m, k] > 0)  # no branch to mispredict
            for m in kept[:count]:
                posterior = scores[m, k]
                occupancy += posterior
                counts[U(unit + m), i] += posterior
                weight_counts[U(weight + m)] += posterior
            shared[c] = occupancy
            for s in range(0, z.shape[1] if count else 0, LANES):
                projection, mean = load(z, c, s), filled(0)
                for m in kept[:count]:
                    posterior = scores[m, k]
                    mean += posterior * load(vectors, unit + m, s)
                    store(sums, m, s, load(sums, m, s) + posterior * projection)
                store(z, c, s, mean)
        for m in range(size):
            for s in range(projected.shape[1]):
                projected[U(unit + m), s] += sums[m, s]
    return loglikes


def _by_panels(table: np.ndarray) -> np.ndarray:
    panels = aligned(whole_lanes(len(table)) // LANES, table.shape[1], LANES)
    panels[-1] = 0
    for panel, rows in zip(panels, chunks(len(table), LANES), strict=True):
        panel[:, : rows.stop - rows.start] = table[rows].T
    return panels


@dataclass(frozen=True, eq=False)
class SubstateEngine:
    components: Components
    substates: Substates
    constants: np.ndarray  # [U, I] float32
    log_weights: np.ndarray  # [W] float32

    @classmethod
    def build(cls, components: Components, substates: Substates, log_weights: Callable[[slice], np.ndarray]) -> Self:
        """`log_weights` gives the components' [rows, I] for some rows of the substates."""
        constants = np.empty((len(substates), len(components)), np.float32)
        for rows, forms in quadratic_forms(substates.vectors, components.gram / 2):
            constants[rows] = log_weights(rows) - forms
        return cls(components, substates, constants, safe_log(substates.weights).astype(np.float32))

    def for_speaker(self, offsets: np.ndarray, log_gains: np.ndarray, unit_log_gains: np.ndarray) -> Self:
        """With the means moved by [I, D], and the weights scaled for each component [I] and each substate [U]."""
        log_weights = (self.log_weights + unit_log_gains[self.substates.weight_units]).astype(np.float32)
        adapted = replace(self, components=self.components.shifted(offsets, log_gains), log_weights=log_weights)
        adapted.__dict__["_shared_cache"] = self._shared_cache
        return adapted

    @cached_property
    def _shared_cache(self) -> dict[str, tuple[np.ndarray, ...]]:
        """Layouts of the vectors and constants, which every speaker's copy shares."""
        return {}

    @property
    def padded_vectors(self) -> np.ndarray:
        if "padded" not in self._shared_cache:
            self._shared_cache["padded"] = (padded(self.substates.vectors),)
        return self._shared_cache["padded"][0]

    def _panels(self) -> tuple[np.ndarray, ...]:
        """The vectors [panels, S, LANES] and constants [panels, I, LANES], with zero units to fill the last panel."""
        if "panels" not in self._shared_cache:
            self._shared_cache["panels"] = _by_panels(self.substates.vectors), _by_panels(self.constants)
        return self._shared_cache["panels"]

    @cached_property
    def _scaled_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """Each pdf's weights [W] as shares of its largest, and the logarithm of that [J]."""
        offsets = self.substates.weight_offsets
        log_scales = np.maximum.reduceat(self.log_weights, offsets[:-1])
        return np.exp(np.maximum(self.log_weights - np.repeat(log_scales, np.diff(offsets)), -80)), log_scales

    def score(self, feats: np.ndarray, selection: np.ndarray) -> np.ndarray:
        """[T, J], over each frame's `selection` [T, K]."""
        groups, width = (self.substates.group_offsets, self.substates.pdf_groups), selection.shape[1]
        shared, z = self.components.project(feats, Candidates.of_selection(selection))
        out = np.empty((len(feats), len(self.substates.pdf_groups)), np.float32)
        for frames in chunks(len(feats), FRAME_TILE):
            rows = slice(frames.start * width, frames.stop * width)
            unit_scores = score_shared_vectors(z[rows], shared[rows], selection[frames], *self._panels())
            out[frames] = mix_units(unit_scores, *groups, *self._scaled_weights).T[: frames.stop - frames.start]
        return out

    def accumulate(self, batch: Batch, stats: SubstateStatistics) -> None:
        assert batch.selection is not None, "substates need Gaussian selection"
        substates, candidates = self.substates, Candidates.of_selection(batch.selection)
        shared, z = self.components.project(batch.feats, candidates)
        sizes = np.diff(substates.weight_offsets)
        columns = padded(np.zeros((substates.vectors.shape[1], batch.selection.shape[1])))
        groups = substates.pdf_groups[batch.pdfs]
        loglikes = _accumulate(
            group_by(groups, len(substates.group_offsets) - 1)[0],  # so that a group's tables stay in the cache
            batch.selection,
            batch.weights,
            substates.group_offsets[groups],
            substates.weight_offsets[batch.pdfs],
            sizes[batch.pdfs],
            self.padded_vectors,
            self.constants,
            self.log_weights,
            shared,
            z,
            stats.counts,
            stats.projected,
            stats.weight_counts,
            (columns, aligned(sizes.max(), columns.shape[1]), aligned(sizes.max(), z.shape[1])),
        )
        stats.count(batch, loglikes)
        self.components.add_moments(stats.moments, batch.feats, candidates, shared, z)
