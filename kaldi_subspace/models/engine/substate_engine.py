"""Scores and statistics of substates. Both stay in the subspace: no mean is formed for a substate and a component."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from kaldi_subspace.compiled import vector_kernel
from kaldi_subspace.models.engine.components import Candidates, Components, padded
from kaldi_subspace.models.engine.mixtures import segment_logsumexp, tiles_of
from kaldi_subspace.models.engine.posteriors import normalise
from kaldi_subspace.models.engine.selected import UNIT_TILE, score_shared_vectors
from kaldi_subspace.models.engine.substates import Substates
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


@vector_kernel
def _accumulate(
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
) -> np.ndarray:
    """Returns the frames' log-likelihoods. Leaves posteriors in `shared`, and posterior-weighted vectors in `z`."""
    frames, width = selection.shape
    loglikes, mean = np.empty(frames), np.empty(z.shape[1], np.float32)
    scores = np.empty(width * sizes.max(), np.float32)
    for t in range(frames):
        unit, weight, size = first_units[t], first_weights[t], sizes[t]
        for k in range(width):
            c, i = t * width + k, selection[t, k]
            for m in range(size):
                product = np.float32(0)
                for s in range(z.shape[1]):
                    product += z[c, s] * vectors[unit + m, s]
                scores[k * size + m] = product + shared[c] + constants[unit + m, i] + log_weights[weight + m]
        loglikes[t] = normalise(scores[: width * size], frame_weights[t])
        for k in range(width):
            c, i, total = t * width + k, selection[t, k], np.float32(0)
            for m in range(size):
                posterior = scores[k * size + m]
                if posterior > 0:
                    if total == 0:
                        mean.fill(0)
                    total += posterior
                    counts[unit + m, i] += posterior
                    weight_counts[weight + m] += posterior
                    for s in range(projected.shape[1]):
                        projected[unit + m, s] += posterior * z[c, s]
                    for s in range(len(mean)):
                        mean[s] += posterior * vectors[unit + m, s]
            shared[c] = total
            if total > 0:
                for s in range(len(mean)):
                    z[c, s] = mean[s]
    return loglikes


@dataclass(frozen=True, eq=False)
class SubstateEngine:
    components: Components
    substates: Substates
    constants: np.ndarray  # [U, I] float32
    log_weights: np.ndarray  # [W] float32

    @classmethod
    def build(cls, components: Components, substates: Substates, component_log_weights: np.ndarray) -> Self:
        """`component_log_weights` is [U, I]."""
        constants = component_log_weights - quadratic_forms(substates.vectors, components.gram) / 2
        return cls(components, substates, constants.astype(np.float32), safe_log(substates.weights).astype(np.float32))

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

    def _tiled(self) -> tuple[np.ndarray, ...]:
        """The vectors [tiles, S, U'] and constants [tiles, I, U'], with zero units to fill the last tile."""
        if "tiled" not in self._shared_cache:
            tiles = -(-len(self.substates) // UNIT_TILE)
            units = -(-len(self.substates) // (16 * tiles)) * 16
            filled = (
                np.pad(table.astype(np.float32), ((0, tiles * units - len(table)), (0, 0)))
                for table in (self.substates.vectors, self.constants)
            )
            self._shared_cache["tiled"] = tuple(a.reshape(tiles, units, -1).swapaxes(1, 2).copy() for a in filled)
        return self._shared_cache["tiled"]

    def score(self, feats: np.ndarray, selection: np.ndarray) -> np.ndarray:
        """[T, J], over each frame's `selection` [T, K]."""
        vectors, constants = self._tiled()
        offsets, units, width = self.substates.weight_offsets, self.substates.weight_units, selection.shape[1]
        shared, z = self.components.project(feats, Candidates.of_selection(selection))
        out = np.empty((len(feats), len(offsets) - 1), np.float32)
        pdf_tiles = tiles_of(offsets, 2048)
        for frames in chunks(len(feats), 64):
            rows, count = slice(frames.start * width, frames.stop * width), frames.stop - frames.start
            unit_scores = np.empty((count, vectors.shape[0] * vectors.shape[2]), np.float32)
            projections = z[rows, : vectors.shape[1]].copy()
            score_shared_vectors(projections, shared[rows], selection[frames], vectors, constants, unit_scores)
            by_unit, pdf_scores = unit_scores.T.copy(), np.empty((out.shape[1], count), np.float32)
            for first, last in pdf_tiles:
                weights = slice(offsets[first], offsets[last])
                terms = np.take(by_unit, units[weights], axis=0)
                terms += self.log_weights[weights, None]
                segment_logsumexp(terms, offsets[first : last + 1], pdf_scores[first:last])
            out[frames] = pdf_scores.T
        return out

    def accumulate(self, batch: Batch, stats: SubstateStatistics) -> None:
        assert batch.selection is not None, "substates need Gaussian selection"
        substates, candidates = self.substates, Candidates.of_selection(batch.selection)
        if "padded" not in self._shared_cache:
            self._shared_cache["padded"] = (padded(substates.vectors),)
        shared, z = self.components.project(batch.feats, candidates)
        loglikes = _accumulate(
            batch.selection,
            batch.weights,
            substates.group_offsets[substates.pdf_groups[batch.pdfs]],
            substates.weight_offsets[batch.pdfs],
            np.diff(substates.weight_offsets)[batch.pdfs],
            self._shared_cache["padded"][0],
            self.constants,
            self.log_weights,
            shared,
            z,
            stats.counts,
            stats.projected,
            stats.weight_counts,
        )
        stats.count(batch, loglikes)
        self.components.add_moments(stats.moments, batch.feats, candidates, shared, z)
