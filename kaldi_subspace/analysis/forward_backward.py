"""State posteriors given a whole utterance (equation 7.1), with no language model."""

from dataclasses import replace

import numpy as np

from kaldi_subspace.analysis.options import ForwardBackwardOptions
from kaldi_subspace.compiled import kernel
from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.graph import SearchGraph
from kaldi_subspace.hmm.lattice_posteriors import pdf_posteriors
from kaldi_subspace.hmm.options import SearchOptions
from kaldi_subspace.hmm.search import BeamSearch
from kaldi_subspace.hmm.topology import NO_PDF
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.fst import Fst

# A move is a transition-id that is no self-loop. As in Kaldi's graphs, its state's self-loops come after it.
# Moves meet at junctions: one between phones, which is number 0, and one for each later state of each phone.
_MOVE = np.dtype(
    [("source", "u4"), ("target", "u4"), ("pdf", "u4"), ("loop_pdf", "u4"), ("enter", "f8"), ("stay", "f8")]
)
# Together these keep every product within the normal range of float64.
_LOG_RANGE = 150.0
_NEGLIGIBLE = 1e-200


def _checked(loglikes: np.ndarray, num_pdfs: int) -> np.ndarray:
    if loglikes.shape[1] != num_pdfs:
        raise InputError(f"has {loglikes.shape[1]} columns, but the model has {num_pdfs} pdfs")
    if len(bad := np.flatnonzero(~np.isfinite(loglikes).all(axis=1))):
        raise InputError(f"frame {bad[0]} has a NaN or an infinity")
    return loglikes


class PhoneLoop:
    """Any phone may follow any other, and a phone's state takes any of its pdfs, all equally likely. No beam."""

    def __init__(self, transitions: TransitionModel, acwt: float = 1.0) -> None:
        if any(state.forward_class == NO_PDF for entry in transitions.topology.entries for state in entry[:-1]):
            raise InputError("a phone's topology has an inner state that emits nothing; give --graph")
        self._acwt, self._num_pdfs = acwt, transitions.num_pdfs
        tuples, probs = transitions.tuples, np.exp(transitions.log_probs.astype(np.float64))
        ids = np.flatnonzero(~transitions.is_self_loop)[1:]
        own = transitions.tuple_of[ids]
        stay = np.bincount(transitions.tuple_of[1:], (probs * transitions.is_self_loop)[1:], len(tuples))

        stride = int(max(transitions.next_state_of.max(), tuples[:, 1].max())) + 1
        phones = np.searchsorted(transitions.phones, tuples[:, 0])
        place = 1 + phones * stride + tuples[:, 1]  # each tuple's phone state
        onward = np.where(transitions.is_phone_end[ids], 0, 1 + phones[own] * stride + transitions.next_state_of[ids])
        moves = np.empty(len(ids), _MOVE)
        moves["source"], moves["target"] = place[own], onward
        moves["pdf"], moves["loop_pdf"] = tuples[own, 2], tuples[own, 3]
        moves["enter"], moves["stay"] = probs[ids] / np.bincount(place)[place[own]], stay[own]
        starts = moves[tuples[own, 1] == 0]
        starts["source"] = 0
        starts["enter"] /= len(np.unique(phones))
        # A first state keeps a junction of its own only if its phone can return to it.
        self._moves = np.concatenate([starts, moves[np.isin(moves["source"], onward)]])
        self._num_junctions = 1 + len(transitions.phones) * stride

    def posteriors(self, loglikes: np.ndarray) -> tuple[np.ndarray, bool]:
        """float32 [T, num_pdfs], and whether the paths end with a whole phone, as all do that have frames enough."""
        scores = self._acwt * _checked(loglikes, self._num_pdfs).astype(np.float64)
        scores -= scores.max(axis=1, keepdims=True)
        likelihoods = np.exp(np.maximum(scores, -_LOG_RANGE, out=scores), out=scores)
        forward, junctions = np.zeros((len(scores) + 1, len(self._moves))), np.zeros((len(scores), self._num_junctions))
        _forward(self._moves, likelihoods, forward, junctions)
        ending = forward[-1] * (self._moves["target"] == 0)
        complete = bool(ending.any())
        last = ending / ending.sum() if complete else forward[-1].copy()
        posteriors = np.zeros(scores.shape, np.float32)
        _backward(self._moves, likelihoods, forward, junctions, last, posteriors)
        return posteriors, complete


@kernel
def _forward(moves: np.ndarray, likelihoods: np.ndarray, forward: np.ndarray, junctions: np.ndarray) -> None:
    """Row t of `forward` is P(move | the first t frames), and row t of `junctions` its sums by target."""
    junctions[0, 0] = 1
    for t in range(len(likelihoods)):
        total = 0.0
        for m in range(len(moves)):
            move = moves[m]
            entering = junctions[t, move.source] * move.enter * likelihoods[t, move.pdf]
            forward[t + 1, m] = entering + forward[t, m] * move.stay * likelihoods[t, move.loop_pdf]
            total += forward[t + 1, m]
        scale = 1 / total
        for m in range(len(moves)):
            share = forward[t + 1, m] * scale
            forward[t + 1, m] = share = share if share > _NEGLIGIBLE else 0.0
            if t + 1 < len(likelihoods):
                junctions[t + 1, moves[m].target] += share


@kernel
def _backward(
    moves: np.ndarray,
    likelihoods: np.ndarray,
    forward: np.ndarray,
    junctions: np.ndarray,
    occupancy: np.ndarray,
    posteriors: np.ndarray,
) -> None:
    """Each move's `occupancy` goes back to the ways into it, in proportion to their forward probabilities."""
    returned = np.zeros(junctions.shape[1])  # the occupancy that came through each junction
    for t in range(len(likelihoods) - 1, -1, -1):
        returned[:] = 0
        for m in range(len(moves)):
            held, move = occupancy[m], moves[m]
            occupancy[m] = 0
            if held > 1e-25:
                entering = junctions[t, move.source] * move.enter * likelihoods[t, move.pdf]
                staying = forward[t, m] * move.stay * likelihoods[t, move.loop_pdf]
                entered, occupancy[m] = held * entering / (entering + staying), held * staying / (entering + staying)
                returned[move.source] += entered
                posteriors[t, move.pdf] += entered
                posteriors[t, move.loop_pdf] += occupancy[m]
        for m in range(len(moves)):
            if forward[t, m] > 0:
                occupancy[m] += returned[moves[m].target] * (forward[t, m] / junctions[t, moves[m].target])


class GraphPaths:
    """The thesis's way: a deep lattice from a decoding graph. The graph's costs give way to the HMMs' own."""

    def __init__(self, transitions: TransitionModel, fst: Fst, name: str, options: ForwardBackwardOptions) -> None:
        finals = np.where(np.isfinite(fst.final_cost), np.float32(0), fst.final_cost)
        unweighted = replace(fst, cost=np.zeros_like(fst.cost), final_cost=finals)
        graph = SearchGraph(unweighted, transitions, name, transitions.scaled_costs(1.0, 1.0))
        self._search = BeamSearch(
            graph, SearchOptions(options.acwt, options.beam, options.lattice_beam, options.max_active)
        )
        self._transitions, self._acwt = transitions, options.acwt

    def posteriors(self, loglikes: np.ndarray) -> tuple[np.ndarray, bool]:
        """float32 [T, num_pdfs], and whether the paths reach a final state."""
        num_pdfs = self._transitions.num_pdfs
        decoded = self._search.decode([_checked(loglikes, num_pdfs)])
        posteriors = pdf_posteriors(decoded.lattice, self._transitions, self._acwt)
        if len(posteriors) != len(loglikes):
            raise InputError(f"no path through the graph is {len(loglikes)} frames long")
        return posteriors.to_sparse(num_pdfs).toarray(), decoded.reached_final
