"""Scores and statistics of a lattice's rows under substates. A visit is a frame with a group of pdfs, scored once."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kaldi_subspace.compiled import inner_kernel, vector_kernel
from kaldi_subspace.models.discriminative.competitors import Competitors
from kaldi_subspace.models.engine.components import POSTERIOR_FLOOR, Candidates
from kaldi_subspace.models.engine.simd import LANES, aligned, filled, larger, largest, load, padded, store, total
from kaldi_subspace.models.engine.substate_engine import SubstateEngine, SubstateStatistics, score_group
from kaldi_subspace.models.engine.vector_math import U, exp_negative, log_positive
from kaldi_subspace.models.linalg import offsets_of


@inner_kernel
def log_sum(terms: np.ndarray) -> np.float32:
    peak, mass = terms[0], np.float32(0)
    for term in terms:
        peak = term if term > peak else peak
    for n in range(len(terms)):
        mass += exp_negative(terms[n] - peak)
    return peak + log_positive(mass)


@vector_kernel
def _score_visits(
    frames: np.ndarray,
    first_units: np.ndarray,
    offsets: np.ndarray,
    selection: np.ndarray,
    shared: np.ndarray,
    z: np.ndarray,
    vectors: np.ndarray,
    constants: np.ndarray,
    columns: np.ndarray,
    shares: np.ndarray,
) -> np.ndarray:
    """Each visited substate's log-likelihood. `shares` gets its posteriors over the selected components."""
    unit_scores, zeros = np.empty(len(shares), np.float32), np.zeros(len(vectors), np.float32)
    for visit, t in enumerate(frames):
        unit, first, start, end = first_units[visit], t * selection.shape[1], offsets[visit], offsets[visit + 1]
        unweighted, scores = zeros[: end - start], shares[start:end]
        score_group(
            selection[t], shared[first:], z[first:], vectors[unit:], constants[unit:], unweighted, columns, scores
        )
        for m in range(start, end):
            peaks, sums = load(shares, m, 0), filled(0)
            for k in range(LANES, shares.shape[1], LANES):
                peaks = larger(peaks, load(shares, m, k))
            peak = largest(peaks)
            for k in range(0, shares.shape[1], LANES):
                store(shares, m, k, exp_negative(load(shares, m, k) - peak))
                sums += load(shares, m, k)
            mass = total(sums)
            for k in range(0, shares.shape[1], LANES):
                store(shares, m, k, load(shares, m, k) * (np.float32(1) / mass))
            unit_scores[m] = peak + log_positive(mass)
    return unit_scores


@vector_kernel
def _mix(
    starts: np.ndarray, first_weights: np.ndarray, sizes: np.ndarray, unit_scores: np.ndarray, log_weights: np.ndarray
) -> np.ndarray:
    out, terms = np.empty(len(starts), np.float32), np.empty(sizes.max(), np.float32)
    for row, size in enumerate(sizes):
        for m in range(size):
            terms[m] = unit_scores[U(starts[row] + m)] + log_weights[U(first_weights[row] + m)]
        out[row] = log_sum(terms[:size])
    return out


@vector_kernel
def _add_rows(
    chosen: np.ndarray,
    row_weights: np.ndarray,
    loglikes: np.ndarray,
    places: tuple[np.ndarray, ...],
    scored: tuple[np.ndarray, ...],
    selection: np.ndarray,
    vectors: np.ndarray,
    log_weights: np.ndarray,
    totals: tuple[np.ndarray, ...],
    occupancies: np.ndarray,
    means: np.ndarray,
) -> None:
    """Adds each candidate's posterior to `occupancies`, and its posterior-weighted vectors to `means`."""
    frames, first_units, starts, first_weights, sizes = places
    unit_scores, shares, z = scored
    counts, projected, weight_counts = totals
    for row in chosen:
        t = frames[row]
        for m in range(sizes[row]):
            unit, visited, weight = U(first_units[row] + m), U(starts[row] + m), U(first_weights[row] + m)
            mass = row_weights[row] * exp_negative(unit_scores[visited] + log_weights[weight] - loglikes[row])
            if mass < POSTERIOR_FLOOR:
                continue
            for k in range(selection.shape[1]):
                posterior, c = mass * shares[visited, k], U(t * selection.shape[1] + k)
                if posterior >= POSTERIOR_FLOOR:
                    counts[unit, U(selection[t, k])] += posterior
                    weight_counts[weight] += posterior
                    occupancies[c] += posterior
                    for s in range(0, z.shape[1], LANES):
                        store(means, c, s, load(means, c, s) + posterior * load(vectors, unit, s))
                        store(projected, unit, s, load(projected, unit, s) + posterior * load(z, c, s))


@dataclass(frozen=True, eq=False)
class SubstateRows:
    engine: SubstateEngine
    rows: Competitors
    loglikes: np.ndarray  # [R]
    places: tuple[np.ndarray, ...]  # [R] each: frame, first substate, first visited substate, first weight, substates
    scored: tuple[np.ndarray, ...]  # the visited substates' scores and shares, and the candidates' z

    @classmethod
    def score(cls, engine: SubstateEngine, rows: Competitors) -> Self:
        substates, selection, count = engine.substates, rows.aligned.selection, len(rows.aligned)
        assert selection is not None, "substates need Gaussian selection"
        shared, z = engine.components.project(rows.aligned.feats, Candidates.of_selection(selection))
        # By group, so that a group's tables stay in the cache.
        keys = substates.pdf_groups[rows.pdfs].astype(np.int64) * count + rows.frames
        keys, visits = np.unique(keys, return_inverse=True)
        groups, frames = np.divmod(keys, count)
        units, sizes = substates.group_offsets[groups], np.diff(substates.group_offsets)[groups]
        offsets, columns = offsets_of(sizes), padded(np.zeros((substates.vectors.shape[1], selection.shape[1])))
        shares, tables = aligned(offsets[-1], columns.shape[1]), (engine.padded_vectors, engine.constants)
        unit_scores = _score_visits(frames, units, offsets, selection, shared, z, *tables, columns, shares)
        places = rows.frames, units[visits], offsets[visits], substates.weight_offsets[rows.pdfs], sizes[visits]
        return cls(engine, rows, _mix(*places[2:], unit_scores, engine.log_weights), places, (unit_scores, shares, z))

    def accumulate(self, weights: np.ndarray, stats: SubstateStatistics) -> None:
        engine, aligned_frames, z = self.engine, self.rows.aligned, self.scored[2]
        assert aligned_frames.selection is not None
        occupancies, means = np.zeros(len(z), np.float32), np.zeros_like(z)
        projected = np.zeros_like(engine.padded_vectors)
        _add_rows(
            np.flatnonzero(weights > 0),
            weights.astype(np.float32),
            self.loglikes,
            self.places,
            self.scored,
            aligned_frames.selection,
            engine.padded_vectors,
            engine.log_weights,
            (stats.counts, projected, stats.weight_counts),
            occupancies,
            means,
        )
        stats.projected += projected[:, : stats.projected.shape[1]]
        stats.frames += float(weights.sum())
        candidates = Candidates.of_selection(aligned_frames.selection)
        engine.components.add_moments(stats.moments, aligned_frames.feats, candidates, occupancies, means)
