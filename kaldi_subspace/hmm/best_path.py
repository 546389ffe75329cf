"""Best paths through a lattice, and pruning by distance from the best."""

from typing import NamedTuple

import numpy as np

from kaldi_subspace.compiled import kernel
from kaldi_subspace.hmm.trellis import AnyLattice, Trellis, as_trellis, gather_strings

_ROUNDING = 1e-6  # keeps the best path in a beam of 0


class BestPath(NamedTuple):
    words: np.ndarray
    alignment: np.ndarray  # transition-ids [T]
    graph_cost: float
    acoustic_cost: float  # unscaled


def best_path(
    lattice: AnyLattice, acoustic_scale: float, lm_scale: float = 1.0, word_penalty: float = 0.0
) -> BestPath | None:
    """None if the lattice is empty."""
    trellis = as_trellis(lattice)
    if not trellis.num_states:
        return None
    arcs = _best_arcs(trellis, acoustic_scale, lm_scale, word_penalty)
    return BestPath(
        np.extract(trellis.word[arcs], trellis.word[arcs]),
        gather_strings(trellis.string_offsets, trellis.strings, arcs)[1],
        float(trellis.graph_cost[arcs].sum(dtype=np.float64)),
        float(trellis.acoustic_cost[arcs].sum(dtype=np.float64)),
    )


def best_words(trellis: Trellis, acoustic_scale: float, word_penalty: float = 0.0) -> list[int]:
    """The words of the best path alone, for a sweep over many settings. The lattice is not empty."""
    words = trellis.word[_best_arcs(trellis, acoustic_scale, 1.0, word_penalty)]
    return words[words != 0].tolist()


def _best_arcs(trellis: Trellis, acoustic_scale: float, lm_scale: float, word_penalty: float) -> np.ndarray:
    costs = trellis.costs(acoustic_scale, lm_scale)
    if word_penalty:
        costs += word_penalty * (trellis.word != 0)
    return _trace_back(trellis.source, trellis.target, costs, trellis.num_states)


def prune(lattice: AnyLattice, acoustic_scale: float, beam: float) -> Trellis:
    """Keep the arcs that lie on a path within `beam` of the best."""
    trellis = as_trellis(lattice)
    if not trellis.num_states:
        return trellis
    costs = trellis.costs(acoustic_scale)
    to_end = costs_to_end(trellis.source, trellis.target, costs, trellis.num_states)
    return trellis.with_arcs(_excess(trellis.source, trellis.target, costs, to_end) <= beam + _ROUNDING)


@kernel
def costs_to_end(source: np.ndarray, target: np.ndarray, costs: np.ndarray, num_states: int) -> np.ndarray:
    to_end = np.full(num_states, np.inf)
    to_end[num_states - 1] = 0
    for arc in range(len(source) - 1, -1, -1):
        to_end[source[arc]] = min(to_end[source[arc]], costs[arc] + to_end[target[arc]])
    return to_end


@kernel
def _excess(source: np.ndarray, target: np.ndarray, costs: np.ndarray, to_end: np.ndarray) -> np.ndarray:
    """How much worse than the best path is the best one through each arc."""
    of_state, of_arc = np.full(len(to_end), np.inf), np.empty(len(source))
    of_state[0] = 0
    for arc in range(len(source)):
        of_arc[arc] = of_state[source[arc]] + (costs[arc] + to_end[target[arc]] - to_end[source[arc]])
        of_state[target[arc]] = min(of_state[target[arc]], of_arc[arc])
    return of_arc


@kernel
def _trace_back(source: np.ndarray, target: np.ndarray, costs: np.ndarray, num_states: int) -> np.ndarray:
    from_start, entered_by = np.full(num_states, np.inf), np.full(num_states, -1, np.int64)
    from_start[0] = 0
    for arc in range(len(source)):
        cost = from_start[source[arc]] + costs[arc]
        if cost < from_start[target[arc]] or entered_by[target[arc]] < 0:
            from_start[target[arc]], entered_by[target[arc]] = cost, arc
    path = np.empty(num_states, np.int64)
    state, first = num_states - 1, num_states
    while state != 0:
        first -= 1
        path[first] = entered_by[state]
        state = source[entered_by[state]]
    return path[first:]
