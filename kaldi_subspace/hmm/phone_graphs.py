"""The training graph of a fixed sequence of phones, from a tree of any context width."""

from collections.abc import Sequence

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.topology import NO_PDF
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.fst import Fst
from kaldi_subspace.io.tree import Tree


class PhoneGraphs:
    """As in Kaldi's graphs, there are no costs, and a state's self-loops follow the move out of it."""

    def __init__(self, tree: Tree, transitions: TransitionModel) -> None:
        self._tree, self._transitions = tree, transitions
        self._tuple_numbers = {tuple(row): number for number, row in enumerate(transitions.tuples.tolist())}
        self._first_ids = np.searchsorted(transitions.tuple_of, np.arange(len(transitions.tuples) + 1))
        self._hmms: dict[tuple[int, ...], np.ndarray] = {}

    def graph(self, phones: Sequence[int]) -> Fst:
        tree, parts, end = self._tree, [np.zeros((0, 3), np.int32)], 0
        padded = (0,) * tree.centre + tuple(phones) + (0,) * (tree.width - tree.centre - 1)
        for start in range(len(phones)):
            if (context := padded[start : start + tree.width]) not in self._hmms:
                self._hmms[context] = self._hmm(context)
            parts.append(self._hmms[context] + np.array([end, end, 0], np.int32))
            end = int(parts[-1][:, 1].max())
        source, target, label = np.concatenate(parts).T.copy()
        final_cost = np.full(end + 1, np.inf, np.float32)
        final_cost[end] = 0
        offsets = np.searchsorted(source, np.arange(end + 2))
        return Fst(0, offsets, label, np.zeros_like(label), np.zeros(len(label), np.float32), target, final_cost)

    def _hmm(self, context: tuple[int, ...]) -> np.ndarray:
        """Rows of source, target and transition-id. There is an entry state, one for each move, and an exit."""
        model, ids = self._transitions, self._transition_ids(context)
        moves = ids[~model.is_self_loop[ids]]
        loop_of = {model.tuple_of[loop]: loop for loop in ids[model.is_self_loop[ids]]}
        arcs = [(0, int(n) + 1, moves[n]) for n in np.flatnonzero(model.is_phone_start[moves])]
        for state, move in enumerate(moves, 1):
            if model.tuple_of[move] in loop_of:
                arcs.append((state, state, loop_of[model.tuple_of[move]]))
            if model.is_phone_end[move]:
                arcs.append((state, len(moves) + 1, 0))
            else:
                arcs += [(state, int(n) + 1, moves[n]) for n in np.flatnonzero(model.may_follow(move, moves))]
        return np.array(arcs, np.int32)

    def _transition_ids(self, context: tuple[int, ...]) -> np.ndarray:
        phone, ids = context[self._tree.centre], []
        if phone not in self._transitions.topology.entry_of:
            raise InputError(f"the model has no phone {phone}")
        for number, state in enumerate(self._transitions.topology.states_of(phone)):
            if state.forward_class != NO_PDF:
                forward, loop = (self._tree.pdf_of(context, kind) for kind in (state.forward_class, state.loop_class))
                if (
                    forward is None
                    or loop is None
                    or (row := self._tuple_numbers.get((phone, number, forward, loop))) is None
                ):
                    raise InputError(f"the tree gives state {number} of phone {phone} a pdf that the model does not")
                ids.append(np.arange(*self._first_ids[row : row + 2]))
        return np.concatenate(ids)
