"""What adaptation needs from each Gaussian family, taken from its posteriors or its training statistics."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.models.base import Density
from kaldi_subspace.models.bshmm.kernels import times_precisions
from kaldi_subspace.models.bshmm.model import Bshmm, Occupation
from kaldi_subspace.models.engine.pairs import PairStatistics
from kaldi_subspace.models.gmm import Gmm
from kaldi_subspace.models.linalg import chunks, owners_of, transposed
from kaldi_subspace.models.mfa.model import Mfa
from kaldi_subspace.models.plda.model import Plda, TiedPlda
from kaldi_subspace.models.sgmm.model import Sgmm
from kaldi_subspace.models.statistics import Batch

_BATCH_ROWS = 8192


@dataclass(frozen=True, eq=False)
class Misfit:
    """The posterior-weighted sum of -(y - mu)' P (y - mu) / 2 over a speaker's frames, for y = x + step [x; 1].

    It is a quadratic in the step [D, D + 1]. Its curvature would have D^4 entries, so only products with it are formed.
    """

    loglike: float  # of the frames as they are
    moments: np.ndarray  # [D + 1, D + 1] of [x; 1]
    precision: np.ndarray  # [D, D] the average P
    gradient: np.ndarray  # [D, D + 1] at a zero step
    times_curvature: Callable[[np.ndarray], np.ndarray]

    @property
    def count(self) -> float:
        return float(self.moments[-1, -1])


def with_own_gaussians(density: Density) -> Bshmm | None:
    """The density as a BSHMM, if each state has Gaussians of its own."""
    if isinstance(density, Gmm):
        return Bshmm.of_gmm(density)
    return density if isinstance(density, Bshmm) else None


def with_selection(density: Density, speech: Batch) -> Batch:
    return speech if density.selector is None else replace(speech, selection=density.selector.select(speech.feats))


def statistics_of(density: Density, speech: Batch) -> Any:
    stats = density.new_statistics()
    for rows in chunks(len(speech), _BATCH_ROWS):
        density.accumulate(speech.rows(rows), stats)
    return stats


def occupation_of(model: Bshmm, speech: Batch) -> tuple[Occupation, float]:
    """With the total log-likelihood."""
    parts, loglike = [], 0.0
    for rows in chunks(len(speech), _BATCH_ROWS):
        part, loglikes = model.occupation(speech.rows(rows))
        parts.append(part._replace(frames=part.frames + np.int32(rows.start)))
        loglike += float(speech.weights[rows] @ loglikes)
    return Occupation(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True))), loglike


def misfit_of(density: Density, speech: Batch) -> Misfit:
    if (own := with_own_gaussians(density)) is not None:
        return _misfit_by_frame(own, speech)
    if not isinstance(density, Mfa | Plda | Sgmm | TiedPlda):
        raise InputError(f"the {density.describe()['family']} family has no statistics for fMLLR")
    components, dim = density.components, density.dim
    stats = statistics_of(density, with_selection(density, speech))
    # With r = x - centre[i], the sums over each component of v [r; 1]', v being the state's vector.
    if isinstance(density, Mfa | Plda):
        vector_moments = _pair_moments(density, stats)
    else:
        vector_moments = transposed(stats.moments[:, :, dim + 1 :][:, :, : components.loadings.shape[2]])
    lift = np.tile(np.eye(dim + 1), (len(components), 1, 1))  # [r; 1]' lift = [x; 1]'
    lift[:, -1, :-1] = components.centres
    moments = stats.moments[:, :, : dim + 1]
    errors = (components.loadings @ vector_moments - moments[:, :-1]) @ lift
    moments = transposed(lift) @ moments @ lift
    precisions = components.times_precision(np.eye(dim))
    counts, side_by_side = moments[:, -1, -1], precisions.reshape(-1, dim).T
    return Misfit(
        stats.loglike,
        moments.sum(axis=0),
        np.tensordot(counts / counts.sum(), precisions, 1),
        side_by_side @ errors.reshape(-1, dim + 1),
        lambda step: side_by_side @ (step @ moments).reshape(-1, dim + 1),
    )


def _pair_moments(density: Mfa | Plda, stats: PairStatistics) -> np.ndarray:
    pairs = density.pairs
    sums = np.column_stack([stats.sums, stats.counts[pairs.states, pairs.components]])
    return np.stack([pairs.vectors[own].T @ sums[own] for own in pairs.by_component(len(density.components))])


def _misfit_by_frame(model: Bshmm, speech: Batch) -> Misfit:
    """No statistics of reasonable size serve Gaussians that each have a covariance, so the frames themselves do."""
    occupation, loglike = occupation_of(model, speech)
    means, diagonals, factors, rows = model.tables
    lifted = np.column_stack([speech.feats, np.ones(len(speech))])

    def summed(vectors: np.ndarray, about: np.ndarray) -> np.ndarray:
        return times_precisions(vectors.astype(np.float32), *occupation, about, diagonals, factors, rows).T @ lifted

    shares = np.bincount(occupation.gaussians, occupation.posteriors, len(means)) / occupation.posteriors.sum()
    factor_shares = shares[owners_of(rows)]
    used = factors[factor_shares > 0]
    return Misfit(
        loglike,
        (lifted.T * speech.weights) @ lifted,
        np.diag(shares @ diagonals) - (used.T * factor_shares[factor_shares > 0]) @ used,
        -summed(speech.feats, means),
        lambda step: summed(lifted @ step.T, means[:0]),
    )
