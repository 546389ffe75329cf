"""Kaldi's TransitionModel: what each transition-id of a graph, a lattice or an alignment stands for."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from kaldi_subspace.hmm.topology import NO_PDF, Topology
from kaldi_subspace.io.numerals import as_float32
from kaldi_subspace.io.tokens import TokenReader, TokenWriter

ANY_STATE = -1  # in `next_state_of`: the way leads through a state that emits nothing


class TransitionModel:
    """The arrays named `*_of` and `is_*` are indexed by transition-id. Their entry 0, epsilon, is unused.

    `tuples` [S, 4] holds each transition-state's phone, HMM state, forward pdf and self-loop pdf. Transition-ids
    number the arcs that leave those states, in order, from 1.
    """

    def __init__(self, topology: Topology, tuples: ArrayLike, log_probs: ArrayLike | None = None) -> None:
        self.topology = topology
        self.tuples = np.asarray(tuples, np.int32).reshape(-1, 4)
        rows = [(-1, 0, -1, -1, ANY_STATE, False, False, True)]
        initial_probs = [1.0]
        for index, (phone, state, forward_pdf, loop_pdf) in enumerate(self.tuples.tolist()):
            states = topology.states_of(phone)
            may_start = state == 0 or states[0].forward_class == NO_PDF
            for target, probability in states[state].arcs:
                loops, exits = target == state, target == len(states) - 1
                next_state = ANY_STATE if states[target].forward_class == NO_PDF else target
                rows.append(
                    (index, phone, state, loop_pdf if loops else forward_pdf, next_state, loops, exits, may_start)
                )
                initial_probs.append(probability)
        columns = np.array(rows, np.int32).T.copy()
        self.tuple_of, self.phone_of, self.hmm_state_of, self.pdf_of, self.next_state_of = columns[:5]
        self.is_self_loop, self.is_phone_end, self.is_phone_start = columns[5:].astype(bool)
        if log_probs is None:
            log_probs = np.log(initial_probs)
        self.log_probs = np.asarray(log_probs, np.float32)

    @property
    def num_pdfs(self) -> int:
        return int(self.tuples[:, 2:].max()) + 1

    @property
    def num_transition_ids(self) -> int:
        return len(self.pdf_of) - 1

    @property
    def phones(self) -> list[int]:
        return sorted(self.topology.entry_of)

    @classmethod
    def read(cls, reader: TokenReader) -> Self:
        reader.expect("<TransitionModel>")
        topology = Topology.read(reader)
        kind = reader.token()
        if kind not in ("<Triples>", "<Tuples>"):
            raise reader.error(f"expected <Triples> or <Tuples>, found {kind}")
        tuples = []
        for _ in range(reader.integer()):
            phone, state, pdf = reader.integer(), reader.integer(), reader.integer()
            loop_pdf = reader.integer() if kind == "<Tuples>" else pdf
            if phone not in topology.entry_of or not 0 <= state < len(topology.states_of(phone)):
                raise reader.error(
                    f"the transition model uses state {state} of phone {phone}, which its topology lacks"
                )
            if min(pdf, loop_pdf) < 0:
                raise reader.error(f"state {state} of phone {phone} has a negative pdf-id")
            tuples.append((phone, state, pdf, loop_pdf))
        if not tuples:
            raise reader.error("the transition model has no states")
        reader.expect("</" + kind[1:], "<LogProbs>")
        model = cls(topology, tuples, as_float32(reader.vector()))
        if len(model.log_probs) != len(model.pdf_of):
            raise reader.error(
                f"the transition model has {model.num_transition_ids} transition-ids "
                f"but {len(model.log_probs) - 1} probabilities"
            )
        reader.expect("</LogProbs>", "</TransitionModel>")
        return model

    def write(self, writer: TokenWriter) -> None:
        def line(token: str) -> None:
            writer.token(token)
            writer.newline()

        kind, width = ("Triples", 3) if self.topology.is_hmm else ("Tuples", 4)
        line("<TransitionModel>")
        self.topology.write(writer)
        writer.token(f"<{kind}>")
        for row in [[len(self.tuples)], *self.tuples[:, :width].tolist()]:
            for value in row:
                writer.integer(value)
            writer.newline()
        line(f"</{kind}>")
        line("<LogProbs>")
        writer.vector(self.log_probs)
        line("</LogProbs>")
        line("</TransitionModel>")

    def pdf_classes(self) -> np.ndarray:
        """[num_pdfs]: a number for the phone state that each pdf models, or models most often."""
        phone_states = np.unique(self.tuples[:, :2], axis=0, return_inverse=True)[1].reshape(-1, 1)
        contexts = np.zeros((self.num_pdfs, phone_states.max() + 1), np.int32)
        np.add.at(contexts, (self.tuples[:, 2:], phone_states), 1)
        return np.unique(contexts.argmax(axis=1), return_inverse=True)[1]

    def same_structure(self, other: "TransitionModel") -> bool:
        """Whether each transition-id means the same in both. Only the probabilities may differ."""
        return all(
            np.array_equal(getattr(self, name), getattr(other, name))
            for name in ("tuples", "tuple_of", "next_state_of", "is_phone_end")
        )

    def scaled_costs(self, transition_scale: float = 1.0, self_loop_scale: float = 0.1) -> np.ndarray:
        """The cost of each transition-id that Kaldi adds to a training graph.

        `self_loop_scale` weighs the choice between staying and leaving, `transition_scale` that among the ways out.
        """
        log_probs = self.log_probs.astype(np.float64)
        stay = np.bincount(self.tuple_of[1:], (np.exp(log_probs) * self.is_self_loop)[1:], len(self.tuples))
        leave = np.log(np.maximum(1 - stay, 1e-10))[self.tuple_of]
        forward = self_loop_scale * leave + transition_scale * (log_probs - leave)
        costs = -np.where(self.is_self_loop, self_loop_scale * log_probs, forward)
        costs[0] = 0
        return costs.astype(np.float32)

    def may_follow(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Whether the HMMs allow each `second` as the next move after `first`. Neither is a self-loop."""
        next_state = self.next_state_of[first]
        within_phone = (self.phone_of[first] == self.phone_of[second]) & (
            (next_state == self.hmm_state_of[second]) | (next_state == ANY_STATE)
        )
        return np.where(self.is_phone_end[first], self.is_phone_start[second], within_phone)

    def _stray_loops(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Frames whose self-loop is not in the state of the frame before, and likewise of the frame after.

        Kaldi's graphs usually put a state's self-loops after its way out ("reordered"), but may put them before.
        """
        changes = np.diff(self.tuple_of[ids], prepend=-1, append=-1) != 0
        loops = self.is_self_loop[ids]
        return np.flatnonzero(loops & changes[:-1]), np.flatnonzero(loops & changes[1:])

    def split_to_phones(self, alignment: ArrayLike) -> list[tuple[int, int]]:
        """Each phone of the alignment, in order, with its number of frames."""
        ids = np.asarray(alignment, np.int32)
        if not len(ids):
            return []
        after, before = self._stray_loops(ids)
        if len(after) <= len(before):  # reordered: a phone runs on through the self-loops that follow its exit
            moves = np.flatnonzero(~self.is_self_loop[ids])
            starts = moves[1:][self.is_phone_end[ids[moves[:-1]]]]
        else:
            starts = np.flatnonzero(self.is_phone_end[ids[:-1]]) + 1
        bounds = np.concatenate([[0], starts, [len(ids)]])
        return list(zip(self.phone_of[ids[bounds[:-1]]].tolist(), np.diff(bounds).tolist(), strict=True))

    def check_alignment(self, alignment: ArrayLike) -> str | None:
        """The cause, if these are not a legal sequence of this model's transition-ids."""
        ids = np.asarray(alignment)
        if not len(ids):
            return None
        if ids.min() < 1 or ids.max() > self.num_transition_ids:
            outside = ids.min() if ids.min() < 1 else ids.max()
            return f"it has transition-id {outside}, but the model's run from 1 to {self.num_transition_ids}"
        stray = min(self._stray_loops(ids), key=len)
        if len(stray):
            return f"at frame {stray[0]}, transition-id {ids[stray[0]]} is the self-loop of a state that it is not in"
        frames = np.flatnonzero(~self.is_self_loop[ids])
        moves = ids[frames]
        if not self.is_phone_start[moves[0]]:
            return f"it starts inside phone {self.phone_of[moves[0]]}, with transition-id {moves[0]}"
        if len(illegal := np.flatnonzero(~self.may_follow(moves[:-1], moves[1:]))):
            step = illegal[0]
            return f"at frame {frames[step + 1]}, transition-id {moves[step + 1]} cannot follow {moves[step]}"
        if not self.is_phone_end[moves[-1]]:
            return f"it ends inside phone {self.phone_of[moves[-1]]}, with transition-id {moves[-1]}"
        return None
