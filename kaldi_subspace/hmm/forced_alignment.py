"""Viterbi alignment of an utterance to its training graph."""

import numpy as np

from kaldi_subspace.hmm.best_path import BestPath, best_path
from kaldi_subspace.hmm.graph import SearchGraph
from kaldi_subspace.hmm.options import SearchOptions
from kaldi_subspace.hmm.search import BeamSearch
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.fst import Fst

_MIN_ACTIVE = 20  # as in Kaldi's aligner


def force_align(
    fst: Fst,
    transitions: TransitionModel,
    loglikes: np.ndarray,
    transition_costs: np.ndarray,
    acoustic_scale: float = 0.1,
    beams: tuple[float, ...] = (10.0, 40.0),
) -> BestPath | None:
    """The best path under the first of `beams` that reaches a final state; None if none does, or the graph is empty.

    Training graphs lack transition probabilities: `transition_costs` is `transitions.scaled_costs()`.
    """
    if fst.start < 0:
        return None
    graph = SearchGraph(fst, transitions, "training graph", transition_costs)
    for beam in beams:
        options = SearchOptions(acoustic_scale, beam, 0.0, max(fst.num_states, 1), _MIN_ACTIVE)
        decoded = BeamSearch(graph, options, working_links=1 << 16).decode([loglikes])
        if decoded.reached_final:
            return best_path(decoded.lattice, acoustic_scale)
    return None
