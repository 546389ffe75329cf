"""Full covariances for the eigenvector start, a run of Gaussians at a time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_subspace.models.base import Trainable
from kaldi_subspace.models.bshmm.model import Bshmm
from kaldi_subspace.models.engine.components import Candidates, Components
from kaldi_subspace.models.linalg import offsets_of, outer
from kaldi_subspace.models.statistics import Batch, Statistics


@dataclass(eq=False)
class ScatterStatistics(Statistics):
    moments: np.ndarray  # [n, D + 1, D + 1] of [x - mu; 1]

    def centred(self, rows: slice) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Counts [n, 1], the means' shifts [n, D], and scatters [n, D, D] about the shifted means."""
        counts, sums = self.moments[rows, -1, -1:], self.moments[rows, :-1, -1]
        shifts = sums / np.maximum(counts, 1e-10)
        return counts, shifts, self.moments[rows, :-1, :-1] - outer(sums, shifts)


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
