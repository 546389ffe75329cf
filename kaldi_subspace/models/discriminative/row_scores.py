"""Log-likelihoods of only the (frame, pdf) pairs in a lattice. What a frame's pdfs share is computed once."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import singledispatch
from typing import Any, Protocol

import numpy as np

from kaldi_subspace.compiled import vector_kernel
from kaldi_subspace.models.base import Density
from kaldi_subspace.models.bshmm.model import Bshmm, Occupation
from kaldi_subspace.models.discriminative.competitors import Competitors
from kaldi_subspace.models.discriminative.substate_rows import SubstateRows, log_sum
from kaldi_subspace.models.engine.components import Candidates
from kaldi_subspace.models.engine.mixtures import TILE_FRAMES, lanes
from kaldi_subspace.models.engine.pairs import PairAccumulator
from kaldi_subspace.models.engine.simd import LANES, filled, load, padded, total
from kaldi_subspace.models.engine.vector_math import U
from kaldi_subspace.models.linalg import chunks, offsets_of, packed_squares, ranges
from kaldi_subspace.models.mfa.model import Mfa
from kaldi_subspace.models.plda.model import Plda, TiedPlda
from kaldi_subspace.models.sgmm.model import Sgmm
from kaldi_subspace.models.statistics import Batch


class ScoredRows(Protocol):
    @property
    def loglikes(self) -> np.ndarray:
        """[R]"""

    def accumulate(self, weights: np.ndarray, stats: Any) -> None:
        """Add the rows, with `weights` [R], to the family's statistics."""


@dataclass(frozen=True, eq=False)
class _PlainRows:
    """The statistics are gathered as in maximum-likelihood training, which scores the rows again."""

    density: Density
    rows: Competitors
    loglikes: np.ndarray

    def accumulate(self, weights: np.ndarray, stats: Any) -> None:
        self.density.accumulate(self.rows.batch(weights), stats)


@dataclass(frozen=True, eq=False)
class _PairRows:
    accumulator: PairAccumulator
    rows: Competitors
    loglikes: np.ndarray
    offsets: np.ndarray  # [R + 1] into the terms
    terms: np.ndarray  # the score of each candidate of each row
    candidates_of: Callable[[Batch], tuple[Candidates, np.ndarray]]  # with their pairs

    def accumulate(self, weights: np.ndarray, stats: Any) -> None:
        batch, chosen = self.rows.batch(weights), np.flatnonzero(weights > 0)
        terms = self.terms[ranges(self.offsets[chosen], np.diff(self.offsets)[chosen])]
        self.accumulator.add_scored(batch, stats, *self.candidates_of(batch), terms)


@singledispatch
def score_rows(density: Density, rows: Competitors) -> ScoredRows:
    """Any family can score all its pdfs. Those below do less."""
    return _PlainRows(density, rows, density.score(rows.aligned.feats)[rows.frames, rows.pdfs])


@vector_kernel
def _own_gaussians(
    frames: np.ndarray,
    first_pairs: np.ndarray,
    offsets: np.ndarray,
    components: np.ndarray,
    coefficients: np.ndarray,
    inputs: np.ndarray,
    shared: np.ndarray,
    terms: np.ndarray,
    out: np.ndarray,
) -> None:
    for row in range(len(frames)):
        t, own = frames[row], terms[offsets[row] : offsets[row + 1]]
        for n in range(len(own)):
            pair, product = U(first_pairs[row] + n), filled(0)
            for d in range(0, inputs.shape[1], LANES):
                product += load(inputs, t, d) * load(coefficients, pair, d)
            own[n] = total(product) + shared[U(t), U(components[pair])]
        out[row] = log_sum(own)


@score_rows.register
def _mfa(model: Mfa, rows: Competitors) -> ScoredRows:
    centre, quadratic, mixtures = model.mixtures
    feats, pairs = rows.aligned.feats, model.pairs
    offsets = offsets_of(np.diff(pairs.offsets)[rows.pdfs])
    terms, loglikes = np.empty(offsets[-1], np.float32), np.empty(len(rows.pdfs), np.float32)
    for tile in chunks(len(feats), TILE_FRAMES):
        inputs = lanes(feats[tile], centre)
        first, last = np.searchsorted(rows.frames, np.array([tile.start, tile.stop], np.int32))
        _own_gaussians(
            rows.frames[first:last] - tile.start,
            pairs.offsets[rows.pdfs[first:last]],
            offsets[first : last + 1],
            pairs.components,
            mixtures.padded_coefficients,
            padded(inputs.T),
            packed_squares(inputs.T) @ quadratic.T,
            terms,
            loglikes[first:last],
        )
    return _PairRows(model.accumulator, rows, loglikes, offsets, terms, lambda batch: pairs.candidates_of(batch.pdfs))


@vector_kernel
def _own_vectors(
    frames: np.ndarray,
    pdfs: np.ndarray,
    selection: np.ndarray,
    shared: np.ndarray,
    z: np.ndarray,
    pairs: np.ndarray,
    vectors: np.ndarray,
    constants: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    width = selection.shape[1]
    out, terms = np.empty(len(frames), np.float32), np.empty((len(frames), width), np.float32)
    for row in range(len(frames)):
        t, pdf = frames[row], pdfs[row]
        for k in range(width):
            c, i, product = t * width + k, selection[t, k], filled(0)
            pair = pairs[pdf, i]
            for s in range(0, z.shape[1] if pair >= 0 else 0, LANES):
                product += load(z, c, s) * load(vectors, pair, s)
            terms[row, k] = total(product) + shared[c] + constants[pdf, i]
        out[row] = log_sum(terms[row])
    return out, terms


@score_rows.register
def _plda(model: Plda, rows: Competitors) -> ScoredRows:
    feats, selection = rows.aligned.feats, rows.aligned.selection
    assert selection is not None, "PLDA needs Gaussian selection"
    accumulator, pairs, constants = model.by_state
    shared, z = model.components.project(feats, Candidates.of_selection(selection))
    loglikes, terms = _own_vectors(rows.frames, rows.pdfs, selection, shared, z, pairs, accumulator.vectors, constants)

    def candidates_of(batch: Batch) -> tuple[Candidates, np.ndarray]:
        assert batch.selection is not None
        return Candidates.of_selection(batch.selection), pairs[batch.pdfs[:, None], batch.selection].ravel()

    offsets = np.arange(len(terms) + 1) * terms.shape[1]
    return _PairRows(accumulator, rows, loglikes, offsets, terms.ravel(), candidates_of)


@score_rows.register
def _tied_plda(model: TiedPlda, rows: Competitors) -> ScoredRows:
    return SubstateRows.score(model.engine, rows)


@score_rows.register
def _sgmm(model: Sgmm, rows: Competitors) -> ScoredRows:
    if not len(model.speaker_vectors):
        return SubstateRows.score(model.engine, rows)
    return _PlainRows(model, rows, SubstateRows.score(model.engine_of(rows.aligned.speakers[0]), rows).loglikes)


@dataclass(frozen=True, eq=False)
class _BshmmRows:
    model: Bshmm
    rows: Competitors
    occupation: Occupation  # of every row, with a weight of 1
    loglikes: np.ndarray

    def accumulate(self, weights: np.ndarray, stats: Any) -> None:
        rows, gaussians, posteriors = self.occupation
        posteriors = posteriors * weights.astype(np.float32)[rows]
        kept = np.flatnonzero(posteriors > 0)
        weighted = Occupation(self.rows.frames[rows[kept]], gaussians[kept], posteriors[kept])
        self.model.add_moments(self.rows.aligned.feats, weighted, stats)
        stats.frames += float(weights.sum())


@score_rows.register
def _bshmm(model: Bshmm, rows: Competitors) -> ScoredRows:
    return _BshmmRows(model, rows, *model.occupation(rows.batch(np.ones(len(rows.pdfs)))))
