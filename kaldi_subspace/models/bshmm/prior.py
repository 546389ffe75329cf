"""Full covariances: of each state, which its components are smoothed towards, and of a run of Gaussians."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.models.base import Trainable
from kaldi_subspace.models.bshmm.model import Bshmm
from kaldi_subspace.models.engine.components import Candidates, Components
from kaldi_subspace.models.linalg import diagonal, offsets_of, outer, variance_floor
from kaldi_subspace.models.statistics import Batch, Statistics


_GROUP_FRAMES = 500.0  # of its group's covariance, added to a state's
_OVERALL_FRAMES = 100.0  # of the overall covariance, added to a group's
_NOISE_FLOOR = 0.02  # of the average variance


@dataclass(eq=False)
class ScatterStatistics(Statistics):
    moments: np.ndarray  # [n, D + 1, D + 1] of [x - mu; 1]

    def centred(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Counts [n], the means' shifts [n, D], and scatters [n, D, D] about the shifted means."""
        counts, sums = self.moments[:, -1, -1], self.moments[:, :-1, -1]
        shifts = sums / np.maximum(counts, 1e-10)[:, None]
        return counts, shifts, self.moments[:, :-1, :-1] - outer(sums, shifts)


@dataclass(frozen=True, eq=False)
class Scatters(Trainable):
    """Gathers the full scatters of the Gaussians of pdfs `first` to `last`, so that memory can be bounded."""

    model: Bshmm
    first: int
    last: int

    @property
    def gaussians(self) -> slice:
        return slice(self.model.offsets[self.first], self.model.offsets[self.last])

    @cached_property
    def _centres(self) -> Components:
        means = self.model.means[self.gaussians]
        nothing = np.zeros((*means.shape, 0))
        return Components(means, nothing[:, 0], nothing, np.zeros(len(means)), nothing)

    def new_statistics(self) -> ScatterStatistics:
        return ScatterStatistics(np.zeros((len(self._centres), self.model.dim + 1, self.model.dim + 1)))

    def accumulate(self, batch: Batch, stats: ScatterStatistics) -> None:
        batch = batch.rows(np.flatnonzero((batch.pdfs >= self.first) & (batch.pdfs < self.last)))
        (frames, gaussians, posteriors), loglikes = self.model.occupation(batch)
        order = np.argsort(frames, kind="stable")
        own = (gaussians[order] - self.gaussians.start).astype(np.int32)
        candidates = Candidates(offsets_of(np.bincount(frames, minlength=len(batch))), own)
        self._centres.add_moments(stats.moments, batch.feats, candidates, posteriors[order])
        stats.count(batch, loglikes)


def pdf_groups(transitions: TransitionModel) -> np.ndarray:
    """[J]: pdfs that serve the same state of the same phone are in one group."""
    places = np.unique(transitions.tuples[:, :2], axis=0, return_inverse=True)[1].ravel()
    shape = transitions.num_pdfs, places.max() + 1
    serves = sparse.csr_array((np.ones(len(places)), (transitions.tuples[:, 2], places)), shape)
    return connected_components(serves @ serves.T, directed=False)[1]


@dataclass(frozen=True, eq=False)
class StatePrior:
    means: np.ndarray  # [J, D]
    covariances: np.ndarray  # [J, D, D]
    floor: np.ndarray  # [D] of the noise

    @classmethod
    def estimate(cls, centres: np.ndarray, stats: ScatterStatistics, groups: np.ndarray) -> Self:
        """From each state's scatter about `centres` [J, D]. A state leans on its group, and a group on all the data."""
        counts, shifts, scatters = stats.centred()
        membership = sparse.csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))

        def smoothed(sums: np.ndarray, group_frames: float, overall_frames: float) -> np.ndarray:
            overall = sums.sum(axis=0) / counts.sum()
            pooled = (membership @ sums + overall_frames * overall) / (membership @ counts + overall_frames)[:, None]
            return (sums + group_frames * pooled[groups]) / (counts + group_frames)[:, None]

        means = smoothed(counts[:, None] * (centres + shifts), 1.0, 1.0)
        covariances = smoothed(scatters.reshape(len(counts), -1), _GROUP_FRAMES, _OVERALL_FRAMES)
        # The floor also follows the spread of the means, for states whose frames are all alike.
        spread = np.average((means - counts @ means / counts.sum()) ** 2, axis=0, weights=counts)
        variances = diagonal(scatters).sum(axis=0) / counts.sum() + 0.01 * spread
        return cls(means, covariances.reshape(scatters.shape), _NOISE_FLOOR * variance_floor(variances))

    def about_zero(self) -> Self:
        """For Gaussians whose means are zero."""
        floor = np.maximum(self.floor, 1e-3 * (self.means**2).mean(axis=0))
        return type(self)(np.zeros_like(self.means), self.covariances + outer(self.means, self.means), floor)
