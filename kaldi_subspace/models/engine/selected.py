"""Scores every state or substate over each frame's selected components."""

from typing import Any

import numpy as np

from kaldi_subspace.compiled import inner_kernel, vector_kernel
from kaldi_subspace.models.engine.simd import LANES, aligned, filled, larger, load, prefetch, store, total, whole_lanes
from kaldi_subspace.models.engine.vector_math import BLOCK, U, add_logs, exp_negative, multiply_panel, sum_exponentials

FRAME_TILE = 96  # their projections stay in the second-level cache, while each panel of units is read once


@inner_kernel
def _sum_components(
    terms: np.ndarray, start: int, shared: np.ndarray, selected: np.ndarray, constants: np.ndarray, column: int
) -> tuple[Any, Any]:
    """Over k of exp(terms[start + k] + shared[k] + constants[selected[k], column : column + LANES]).

    Returns the largest exponent, and the sum relative to it. `terms` is overwritten.
    """
    peak = filled(-np.inf)
    for k in range(len(selected)):
        term = load(terms, start + k, 0) + load(constants, selected[k], column) + shared[k]
        store(terms, start + k, 0, term)
        peak = larger(term, peak)
    return peak, sum_exponentials(terms, start, start + len(selected), peak)


def score_shared_vectors(
    z: np.ndarray, shared: np.ndarray, selection: np.ndarray, vectors: np.ndarray, constants: np.ndarray
) -> np.ndarray:
    """[U padded, T padded], for units with one vector for all components.

    `z` is [T K, S padded]. `vectors` [panels, S, LANES] and `constants` [panels, I, LANES] hold the units by panels.
    """
    frames, width = selection.shape
    out = aligned(len(vectors) * LANES, whole_lanes(frames))
    out[:, frames:] = 0
    scratch = aligned(BLOCK * width, LANES), aligned(frames, LANES), aligned(frames, LANES)
    _score_panels(z, shared.reshape(selection.shape), selection, vectors, constants, *scratch, out)
    return out


@vector_kernel
def _score_panels(
    z: np.ndarray,
    shared: np.ndarray,
    selection: np.ndarray,
    vectors: np.ndarray,
    constants: np.ndarray,
    terms: np.ndarray,
    peaks: np.ndarray,
    sums: np.ndarray,
    out: np.ndarray,
) -> None:
    frames, width = selection.shape
    flat_peaks, flat_sums = peaks.reshape(-1), sums.reshape(-1)
    for panel in range(len(vectors)):
        own_vectors, own_constants = vectors[panel], constants[panel]
        next_constants = constants[min(panel + 1, len(vectors) - 1)]
        for start in range(0, frames, BLOCK):
            end = min(start + BLOCK, frames)
            multiply_panel(z, start * width, end * width, own_vectors, len(own_vectors), 0, terms)
            for t in range(start, end):
                peak, relative = _sum_components(terms, (t - start) * width, shared[t], selection[t], own_constants, 0)
                store(peaks, t, 0, peak)
                store(sums, t, 0, relative)
                for k in range(width):
                    prefetch(next_constants, selection[t, k], 0)
        add_logs(flat_peaks, flat_sums)
        for lane in range(LANES):
            for t in range(frames):
                out[U(panel * LANES + lane), t] = peaks[t, lane]


@vector_kernel
def mix_units(
    scores: np.ndarray,
    group_offsets: np.ndarray,
    pdf_groups: np.ndarray,
    weights: np.ndarray,
    log_scales: np.ndarray,
) -> np.ndarray:
    """[J, T padded]: log_scales[j] + log sum over j's group's units of weight exp(scores). Overwrites `scores`."""
    frames = scores.shape[1]
    peaks = np.empty((len(group_offsets) - 1, frames), np.float32)
    for group in range(len(peaks)):
        for t in range(0, frames, LANES):
            peak = filled(-np.inf)
            for u in range(group_offsets[group], group_offsets[group + 1]):
                peak = larger(load(scores, u, t), peak)
            for u in range(group_offsets[group], group_offsets[group + 1]):
                store(scores, u, t, exp_negative(load(scores, u, t) - peak))
            store(peaks, group, t, peak)
    out, sums, first = np.empty((len(pdf_groups), frames), np.float32), np.empty((1, frames), np.float32), 0
    for j, group in enumerate(pdf_groups):
        unit, size = group_offsets[group], group_offsets[group + 1] - group_offsets[group]
        for t in range(0, frames, LANES):
            mixed = filled(0)
            for m in range(size):
                mixed += weights[U(first + m)] * load(scores, unit + m, t)
            store(sums, 0, t, mixed)
            store(out, j, t, load(peaks, group, t) + log_scales[j])
        add_logs(out[j], sums[0])
        first += size
    return out


@vector_kernel
def score_own_vectors(
    z: np.ndarray,
    shared: np.ndarray,
    selection: np.ndarray,
    offsets: np.ndarray,
    states: np.ndarray,
    vectors: np.ndarray,
    constants: np.ndarray,
) -> np.ndarray:
    """[T, J padded], for states with vectors in some components. `states` and `vectors` list i's from `offsets[i]`."""
    frames, width = selection.shape
    count = constants.shape[1]
    out, sums = np.empty((frames, count), np.float32), np.empty((1, count), np.float32)
    terms = np.empty((count // LANES * width, LANES), np.float32)  # by panels of states, then by components
    for t in range(frames):
        terms.fill(0)
        for k in range(width):
            i, c = selection[t, k], t * width + k
            for pair in range(offsets[i], offsets[i + 1]):
                product = filled(0)
                for s in range(0, z.shape[1], LANES):
                    product += load(z, c, s) * load(vectors, pair, s)
                terms[U(states[pair] // LANES * width + k), U(states[pair] % LANES)] = total(product)
        own_shared, selected = shared[t * width :], selection[t]
        for column in range(0, count, LANES):
            peak, relative = _sum_components(terms, column // LANES * width, own_shared, selected, constants, column)
            store(out, t, column, peak)
            store(sums, 0, column, relative)
        add_logs(out[t], sums[0])
    return out
