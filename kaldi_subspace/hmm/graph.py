"""A decoding or training graph, laid out for the search."""

import numpy as np

from kaldi_subspace.compiled import kernel
from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.fst import Fst

# Unsigned indices spare compiled code the test for a negative one.
ARC = np.dtype([("pdf", np.uint32), ("target", np.uint32), ("cost", np.float32)])
# A state's arcs run from `first` to the next state's `first`; those from `first_epsilon` on consume no frame.
STATE = np.dtype([("first", np.uint32), ("first_epsilon", np.uint32), ("depth", np.int32)])
_ARCS_CHECKED = 1_000_000


class SearchGraph:
    """`name` starts the error messages. `transition_costs` [transition-ids + 1] are added to the arcs' own."""

    def __init__(
        self, fst: Fst, transitions: TransitionModel, name: str = "graph", transition_costs: np.ndarray | None = None
    ) -> None:
        if fst.start < 0:
            raise InputError(f"{name}: the graph is empty")
        if cause := _mismatch(fst, transitions):
            raise InputError(f"{name}: the graph was made for another model (another tree or phone set): {cause}")
        self.start = fst.start
        self.final_cost = fst.final_cost
        self.num_pdfs = transitions.num_pdfs
        self.states = np.zeros(fst.num_states + 1, STATE)
        order = _emitting_first(fst.offsets, fst.ilabel, self.states)
        self.ilabel, self.olabel = fst.ilabel[order], fst.olabel[order]
        self.arcs = np.empty(len(order), ARC)
        self.arcs["pdf"] = transitions.pdf_of[self.ilabel]
        self.arcs["target"] = fst.target[order]
        self.arcs["cost"] = fst.cost[order]
        if transition_costs is not None:
            self.arcs["cost"] += transition_costs[self.ilabel]
        if not _find_depths(self.states, self.arcs):
            raise InputError(
                f"{name}: the graph has a cycle that consumes no frame "
                "(a word with an empty pronunciation, or an epsilon loop in the grammar)"
            )
        self.max_depth = int(self.states["depth"].max())


def _mismatch(fst: Fst, transitions: TransitionModel) -> str | None:
    """A graph does not name its tree. But under another tree, its arcs stop spelling the phones' HMMs."""
    if (highest := fst.ilabel.max(initial=0)) > transitions.num_transition_ids:
        return f"it has transition-id {highest}, but the model has only {transitions.num_transition_ids}"
    ids, targets = fst.ilabel[:_ARCS_CHECKED], fst.target[:_ARCS_CHECKED]
    sources = np.repeat(np.arange(fst.num_states), np.diff(np.minimum(fst.offsets, len(ids))))
    moves = (ids > 0) & ~transitions.is_self_loop[ids] & (sources != targets)
    entered_by = np.zeros(fst.num_states, np.int32)
    entered_by[targets[moves]] = ids[moves]
    after_move = (ids == 0) & (entered_by[sources] > 0)
    entered_by[targets[after_move]] = entered_by[sources[after_move]]
    moves &= entered_by[sources] > 0
    first, second = entered_by[sources[moves]], ids[moves]
    if len(illegal := np.flatnonzero(~transitions.may_follow(first, second))):
        return f"it has transition-id {second[illegal[0]]} after {first[illegal[0]]}, which the model does not allow"
    return None


@kernel
def _emitting_first(offsets: np.ndarray, ilabel: np.ndarray, states: np.ndarray) -> np.ndarray:
    """The order of arcs that puts each state's epsilons last. Fills in the states' ranges."""
    order = np.empty(len(ilabel), np.uint32)
    count = 0
    for state in range(len(offsets) - 1):
        for epsilons in (False, True):
            states[state].first_epsilon = count
            for arc in range(offsets[state], offsets[state + 1]):
                if (ilabel[arc] == 0) == epsilons:
                    order[count] = arc
                    count += 1
        states[state + 1].first = count
    return order


@kernel
def _find_depths(states: np.ndarray, arcs: np.ndarray) -> bool:
    """A state's depth is the longest run of epsilons into it. False if they form a cycle."""
    num_states = len(states) - 1
    waiting = np.zeros(num_states, np.int32)
    for state in range(num_states):
        for arc in range(states[state].first_epsilon, states[state + 1].first):
            waiting[arcs[arc].target] += 1
    ready = np.empty(num_states, np.int32)
    count = done = 0
    for state in range(num_states):
        if waiting[state] == 0:
            ready[count] = state
            count += 1
    while done < count:
        state = ready[done]
        done += 1
        for arc in range(states[state].first_epsilon, states[state + 1].first):
            target = arcs[arc].target
            states[target].depth = max(states[target].depth, states[state].depth + 1)
            waiting[target] -= 1
            if waiting[target] == 0:
                ready[count] = target
                count += 1
    return count == num_states
