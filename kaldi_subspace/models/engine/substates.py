"""States that mix substates, each with one vector for all components, as in the SGMM and tied PLDA."""

import heapq
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from kaldi_subspace.models.linalg import (
    normalised_segments,
    offsets_of,
    owners_of,
    principal_axes,
    ranges,
)

_WEIGHT_SMOOTHING = 2.0  # frames added to each substate weight's count
_SPLIT_POWER = 0.25
_SPLIT_DISTANCE = 0.7
_FRAMES_PER_SUBSTATE = 40


@dataclass(frozen=True, eq=False)
class Substates:
    """The pdfs of a group weight the same substates differently. With a one-level tree each pdf is a group."""

    vectors: np.ndarray  # [U, S]
    group_offsets: np.ndarray  # [groups + 1] into the vectors
    pdf_groups: np.ndarray  # [J] int32
    weights: np.ndarray  # [W]: each pdf's weights over its group's substates, end to end

    @classmethod
    def initial(cls, vector: np.ndarray, pdf_groups: np.ndarray) -> Self:
        """One substate for each pdf, all at `vector`. A pdf gives nine tenths of its weight to its own."""
        sizes = np.bincount(pdf_groups)
        start = cls(np.tile(vector, (len(pdf_groups), 1)), offsets_of(sizes), pdf_groups.astype(np.int32), np.zeros(0))
        own = np.argsort(np.argsort(pdf_groups, kind="stable"))
        pdfs = owners_of(start.weight_offsets)
        weights = np.where(start.weight_units == own[pdfs], 0.9, 0.1 / np.maximum(sizes[pdf_groups[pdfs]] - 1, 1))
        return replace(start, weights=normalised_segments(weights, start.weight_offsets))

    def __len__(self) -> int:
        return len(self.vectors)

    @cached_property
    def weight_offsets(self) -> np.ndarray:
        return offsets_of(np.diff(self.group_offsets)[self.pdf_groups])

    @cached_property
    def weight_units(self) -> np.ndarray:
        """[W]: the substate that each weight is for."""
        return ranges(self.group_offsets[self.pdf_groups], np.diff(self.weight_offsets))

    def reweighted(self, counts: np.ndarray) -> Self:
        return replace(self, weights=normalised_segments(counts + _WEIGHT_SMOOTHING, self.weight_offsets))

    def of_pdfs(self, pdfs: slice) -> Self:
        """The part that belongs to a run of pdfs whose groups are a run too."""
        groups = self.pdf_groups[pdfs]
        offsets = self.group_offsets[groups.min() : groups.max() + 2]
        weights = self.weights[self.weight_offsets[pdfs.start] : self.weight_offsets[pdfs.stop]]
        return type(self)(self.vectors[offsets[0] : offsets[-1]], offsets - offsets[0], groups - groups.min(), weights)

    def split(self, counts: np.ndarray, target: int, curvature: np.ndarray, random: np.random.Generator) -> Self:
        """Grow towards `target` substates by halving the busiest. `curvature` [S, S] is an average frame's."""
        if target <= len(self):
            return self
        # The halves part by the same small distance, as the frames see it, in every direction.
        ridge = max(1e-5 * np.trace(curvature) / len(curvature), 1e-12) * np.eye(len(curvature))
        spread = _SPLIT_DISTANCE / np.sqrt(len(curvature)) * np.linalg.inv(np.linalg.cholesky(curvature + ridge)).T
        unit_counts = np.bincount(self.weight_units, counts, len(self))
        sizes = _allocate(np.add.reduceat(unit_counts, self.group_offsets[:-1]), np.diff(self.group_offsets), target)
        offsets = offsets_of(sizes)
        parents, shares = np.empty(offsets[-1], np.int64), np.ones(offsets[-1])
        shifts = np.zeros((offsets[-1], self.vectors.shape[1]))
        for group, start in enumerate(offsets[:-1]):
            old = np.arange(self.group_offsets[group], self.group_offsets[group + 1])
            parents[start : start + len(old)] = old
            for new in range(start + len(old), offsets[group + 1]):
                busiest = start + np.argmax(unit_counts[parents[start:new]] * shares[start:new])
                shift = spread @ random.standard_normal(len(spread))
                parents[new], shares[[busiest, new]] = parents[busiest], shares[busiest] / 2
                shifts[busiest], shifts[new] = shifts[busiest] - shift, shifts[busiest] + shift
        grown = type(self)(self.vectors[parents] + shifts, offsets, self.pdf_groups, np.zeros(0))
        units, pdfs = grown.weight_units, owners_of(grown.weight_offsets)
        inherited = self.weight_offsets[pdfs] + parents[units] - self.group_offsets[self.pdf_groups[pdfs]]
        return replace(grown, weights=self.weights[inherited] * shares[units])


def group_similar(means: np.ndarray, classes: np.ndarray, largest: int) -> np.ndarray:
    """[J] groups: each class is halved along the main axis of its pdfs' whitened `means` [J, D] until small enough."""
    groups = np.empty(len(classes), np.int32)
    waiting, finished = [np.flatnonzero(classes == number) for number in np.unique(classes)[::-1]], 0
    while waiting:
        pdfs = waiting.pop()
        if len(pdfs) <= largest:
            groups[pdfs], finished = finished, finished + 1
        else:
            offsets = means[pdfs] - means[pdfs].mean(axis=0)
            waiting += np.array_split(pdfs[np.argsort(offsets @ principal_axes(offsets.T @ offsets)[1][:, 0])], 2)
    return groups


def growth_target(initial: int, final: int, iteration: int, num_iters: int) -> int:
    """Substates grow evenly from the third iteration until two thirds of the way through."""
    last = max(2 * num_iters // 3 - 1, 2)
    return initial if iteration > last else initial + (final - initial) * max(iteration - 1, 0) // (last - 1)


def _allocate(counts: np.ndarray, sizes: np.ndarray, target: int) -> np.ndarray:
    """Group sizes in proportion to a power of their counts, none smaller than before or short of frames."""
    # Groups with as many frames must tie exactly, or the order in which their posteriors were summed would decide.
    sizes, counts = sizes.copy(), counts.round(1)
    queue = [
        (-(count**_SPLIT_POWER) / size, group) for group, (count, size) in enumerate(zip(counts, sizes, strict=True))
    ]
    heapq.heapify(queue)
    missing = target - sizes.sum()
    while queue and missing > 0:
        _, group = heapq.heappop(queue)
        if (sizes[group] + 1) * _FRAMES_PER_SUBSTATE <= counts[group]:
            sizes[group] += 1
            missing -= 1
            heapq.heappush(queue, (-(counts[group] ** _SPLIT_POWER) / sizes[group], group))
    return sizes
