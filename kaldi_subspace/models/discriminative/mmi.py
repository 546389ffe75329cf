"""The MMI objective and its statistics.

    F = s acwt log p(x | aligned states) - log sum over paths of (p(x | path)^acwt P(path))^s exp(boost errors(path))

Here s is the posterior scale. The reference's own P(path) is left out, as in Kaldi: it is a constant. The derivative of
F with respect to a state's log-likelihood at a frame is s acwt times the numerator's weight less the
denominator's.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kaldi_subspace.hmm.lattice_posteriors import arc_posteriors
from kaldi_subspace.models.base import Density
from kaldi_subspace.models.discriminative.competitors import Competitors
from kaldi_subspace.models.discriminative.options import MmiOptions
from kaldi_subspace.models.discriminative.row_scores import score_rows
from kaldi_subspace.models.statistics import Statistics


@dataclass(eq=False)
class MmiStatistics(Statistics):
    """`loglike` is F."""

    numerator: Any  # the family's own statistics
    denominator: Any
    unmatched: float = 0.0  # frames whose aligned pdf is not in the lattice


@dataclass(frozen=True, eq=False)
class Mmi:
    """The lattices' graph costs already hold boost / s for each error."""

    density: Density
    options: MmiOptions

    def new_statistics(self) -> MmiStatistics:
        return MmiStatistics(self.density.new_statistics(), self.density.new_statistics())

    def accumulate(self, rows: Competitors, stats: MmiStatistics) -> None:
        scored, lattice = score_rows(self.density, rows), rows.lattice
        scores = scored.loglikes.astype(np.float64)
        scores -= scores[rows.reference][rows.frames]  # so the reference scores 0
        costs = -lattice.sum_over_arcs(scores[lattice.strings])
        scale = self.options.posterior_scale
        arcs, log_total = arc_posteriors(replace(lattice, acoustic_cost=costs), scale * self.options.acwt, scale)
        stats.frames += len(rows.aligned)
        stats.loglike -= log_total
        numerator = np.zeros(len(scores))
        denominator = np.bincount(lattice.strings, arcs[lattice.string_arcs], len(scores))
        numerator[rows.reference] = 1
        unmatched = denominator[rows.reference] == 0
        stats.unmatched += int(unmatched.sum())
        if self.options.drop_frames:
            dropped = unmatched[rows.frames]
            numerator[dropped] = denominator[dropped] = 0
        # A small weight goes back to the reference, so that each frame still balances.
        slight = denominator * (denominator < self.options.min_post)
        denominator -= slight
        denominator[rows.reference] += np.bincount(rows.frames, slight)
        if self.options.cancel:
            common = np.minimum(numerator, denominator)
            numerator, denominator = (numerator - common) * (numerator - common > 1e-6), denominator - common
        for weights, own in ((numerator, stats.numerator), (denominator, stats.denominator)):
            if weights.any():
                scored.accumulate(weights, own)
