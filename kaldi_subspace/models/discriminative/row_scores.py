"""Log-likelihoods of only the (frame, pdf) pairs in a lattice. What a frame's pdfs share is computed once."""

from dataclasses import dataclass
from functools import singledispatch
from typing import Any

import numpy as np

from kaldi_subspace.compiled import vector_kernel
from kaldi_subspace.models.base import Density
from kaldi_subspace.models.bshmm.model import Bshmm
from kaldi_subspace.models.discriminative.competitors import Competitors
from kaldi_subspace.models.engine.components import Candidates
from kaldi_subspace.models.engine.mixtures import TILE_FRAMES, lanes
from kaldi_subspace.models.engine.simd import padded
from kaldi_subspace.models.engine.substate_engine import SubstateEngine
from kaldi_subspace.models.engine.vector_math import exp_negative, log_positive
from kaldi_subspace.models.linalg import chunks, offsets_of, packed_squares, ranges
from kaldi_subspace.models.mfa.model import Mfa
from kaldi_subspace.models.plda.model import Plda, TiedPlda
from kaldi_subspace.models.sgmm.model import Sgmm


@dataclass(frozen=True, eq=False)
class ScoredRows:
    density: Density
    rows: Competitors
    loglikes: np.ndarray  # [R]

    def accumulate(self, weights: np.ndarray, stats: Any) -> None:
        """Add the rows, with `weights` [R], to the family's statistics."""
        self.density.accumulate(self.rows.batch(weights), stats)


@singledispatch
def score_rows(density: Density, rows: Competitors) -> ScoredRows:
    """Any family can score all its pdfs. Those below do less."""
    return ScoredRows(density, rows, density.score(rows.aligned.feats)[rows.frames, rows.pdfs])


@vector_kernel
def _log_sum(terms: np.ndarray) -> np.float32:
    peak, total = terms[0], np.float32(0)
    for term in terms:
        peak = term if term > peak else peak
    for n in range(len(terms)):
        total += exp_negative(terms[n] - peak)
    return peak + log_positive(total)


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
            pair, total = first_pairs[row] + n, np.float32(0)
            for d in range(inputs.shape[1]):
                total += inputs[t, d] * coefficients[pair, d]
            own[n] = total + shared[t, components[pair]]
        out[row] = _log_sum(own)


@dataclass(frozen=True, eq=False)
class _ScoredMfaRows(ScoredRows):
    """Scoring is most of what MFA's statistics cost, so they reuse it."""

    density: Mfa
    offsets: np.ndarray  # [R + 1] into the terms
    terms: np.ndarray  # the score of each pair of each row

    def accumulate(self, weights: np.ndarray, stats: Any) -> None:
        batch, chosen = self.rows.batch(weights), np.flatnonzero(weights > 0)
        terms = self.terms[ranges(self.offsets[chosen], np.diff(self.offsets)[chosen])]
        self.density.accumulator.add_scored(batch, stats, *self.density.pairs.candidates_of(batch.pdfs), terms)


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
    return _ScoredMfaRows(model, rows, loglikes, offsets, terms)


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
) -> np.ndarray:
    width = selection.shape[1]
    out, terms = np.empty(len(frames), np.float32), np.empty(width, np.float32)
    for row in range(len(frames)):
        t, pdf = frames[row], pdfs[row]
        for k in range(width):
            c, i, total = t * width + k, selection[t, k], np.float32(0)
            pair = pairs[pdf, i]
            if pair >= 0:
                for s in range(z.shape[1]):
                    total += z[c, s] * vectors[pair, s]
            terms[k] = total + shared[c] + constants[pdf, i]
        out[row] = _log_sum(terms)
    return out


@score_rows.register
def _plda(model: Plda, rows: Competitors) -> ScoredRows:
    feats, selection = rows.aligned.feats, rows.aligned.selection
    assert selection is not None, "PLDA needs Gaussian selection"
    accumulator, pairs, constants = model.by_state
    shared, z = model.components.project(feats, Candidates.of_selection(selection))
    return ScoredRows(
        model, rows, _own_vectors(rows.frames, rows.pdfs, selection, shared, z, pairs, accumulator.vectors, constants)
    )


@vector_kernel
def _shared_vectors(
    frames: np.ndarray,
    first_units: np.ndarray,
    first_weights: np.ndarray,
    sizes: np.ndarray,
    selection: np.ndarray,
    shared: np.ndarray,
    z: np.ndarray,
    vectors: np.ndarray,
    constants: np.ndarray,
    log_weights: np.ndarray,
) -> np.ndarray:
    width = selection.shape[1]
    out, terms = np.empty(len(frames), np.float32), np.empty(max(width, sizes.max()), np.float32)
    unit_scores, scored_at = np.empty(len(vectors), np.float32), np.full(len(vectors), -1, np.int32)
    for row in range(len(frames)):
        t, first, size = frames[row], first_units[row], sizes[row]
        if scored_at[first] != t:  # the pdfs of a group share its substates' scores
            scored_at[first] = t
            for unit in range(first, first + size):
                for k in range(width):
                    c, total = t * width + k, np.float32(0)
                    for s in range(z.shape[1]):
                        total += z[c, s] * vectors[unit, s]
                    terms[k] = total + shared[c] + constants[unit, selection[t, k]]
                unit_scores[unit] = _log_sum(terms[:width])
        for m in range(size):
            terms[m] = unit_scores[first + m] + log_weights[first_weights[row] + m]
        out[row] = _log_sum(terms[:size])
    return out


def _substate_scores(engine: SubstateEngine, rows: Competitors) -> np.ndarray:
    substates, selection = engine.substates, rows.aligned.selection
    assert selection is not None, "substates need Gaussian selection"
    return _shared_vectors(
        rows.frames,
        substates.group_offsets[substates.pdf_groups[rows.pdfs]],
        substates.weight_offsets[rows.pdfs],
        np.diff(substates.weight_offsets)[rows.pdfs],
        selection,
        *engine.components.project(rows.aligned.feats, Candidates.of_selection(selection)),
        padded(substates.vectors),
        engine.constants,
        engine.log_weights,
    )


@score_rows.register
def _tied_plda(model: TiedPlda, rows: Competitors) -> ScoredRows:
    return ScoredRows(model, rows, _substate_scores(model.engine, rows))


@score_rows.register
def _sgmm(model: Sgmm, rows: Competitors) -> ScoredRows:
    engine = model.engine_of(rows.aligned.speakers[0]) if len(model.speaker_vectors) else model.engine
    return ScoredRows(model, rows, _substate_scores(engine, rows))


@score_rows.register
def _bshmm(model: Bshmm, rows: Competitors) -> ScoredRows:
    return ScoredRows(model, rows, model.occupation(rows.batch(np.ones(len(rows.pdfs))))[1])
