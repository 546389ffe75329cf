"""The one form in which the lattice algorithms take a lattice, whether it was stored compact or state-level."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kaldi_subspace.compiled import kernel
from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.lattice import CompactLattice, Lattice


@dataclass(frozen=True)
class Trellis:
    """States are in topological order, and each lies on a path from the first, the start, to the last, the end.

    Final weights have become arcs into the end. Arcs are sorted by source. An empty lattice has no states.
    """

    state_frame: np.ndarray  # [states] frames consumed on the way to each state
    source: np.ndarray  # [arcs], as are the next four
    target: np.ndarray
    word: np.ndarray
    graph_cost: np.ndarray
    acoustic_cost: np.ndarray  # unscaled
    string_offsets: np.ndarray  # [arcs + 1] into strings
    strings: np.ndarray  # transition-ids, one for each frame of each arc

    @property
    def num_states(self) -> int:
        return len(self.state_frame)

    @property
    def num_frames(self) -> int:
        return int(self.state_frame[-1]) if self.num_states else 0

    @cached_property
    def string_arcs(self) -> np.ndarray:
        """The arc that each entry of `strings` lies on."""
        return np.repeat(np.arange(len(self.source)), np.diff(self.string_offsets))

    @cached_property
    def string_frames(self) -> np.ndarray:
        """The frame of each entry of `strings`."""
        return (
            np.arange(len(self.strings)) + (self.state_frame[self.source] - self.string_offsets[:-1])[self.string_arcs]
        )

    def sum_over_arcs(self, values: np.ndarray) -> np.ndarray:
        """From a value for each entry of `strings` to their sum on each arc."""
        return np.bincount(self.string_arcs, values, len(self.source))

    def costs(self, acoustic_scale: float, lm_scale: float = 1.0) -> np.ndarray:
        return lm_scale * self.graph_cost.astype(np.float64) + acoustic_scale * self.acoustic_cost.astype(np.float64)

    def check_against(self, transitions: TransitionModel, num_frames: int | None = None) -> None:
        """Refuse a lattice that another model made, or that has another length. The caller adds the file and key."""
        if num_frames is not None and num_frames != self.num_frames:
            raise InputError(f"the lattice has {self.num_frames} frames, but the utterance has {num_frames}")
        if (highest := self.strings.max(initial=0)) > transitions.num_transition_ids:
            raise InputError(
                f"the lattice has transition-id {highest}, but the model has only {transitions.num_transition_ids}"
            )

    def with_arcs(self, keep: np.ndarray) -> "Trellis":
        """What is left of the paths that use only the arcs marked in `keep`."""
        arcs = np.flatnonzero(keep)
        return _connected(self, self.num_states, arcs, self.source[arcs], self.target[arcs])

    def to_lattice(self) -> CompactLattice:
        num_states = max(self.num_states - 1, 0)
        finals, arcs = np.flatnonzero(self.target == num_states), np.flatnonzero(self.target != num_states)
        final_costs = np.full((2, num_states), np.inf, np.float32)
        final_costs[:, self.source[finals]] = self.graph_cost[finals], self.acoustic_cost[finals]
        final_lengths = np.zeros(num_states, np.int64)
        final_lengths[self.source[finals]] = np.diff(self.string_offsets)[finals]
        return CompactLattice(
            0 if num_states else -1,
            *(column[arcs] for column in (self.source, self.target, self.word, self.graph_cost, self.acoustic_cost)),
            *gather_strings(self.string_offsets, self.strings, arcs),
            *final_costs,
            _offsets(final_lengths),
            gather_strings(self.string_offsets, self.strings, finals)[1],
        )  # type: ignore[call-arg]


AnyLattice = Lattice | CompactLattice | Trellis


def as_trellis(lattice: AnyLattice) -> Trellis:
    """Convert once, when several algorithms are to run on one lattice."""
    if isinstance(lattice, Trellis):
        return lattice
    end = len(lattice.final_graph_cost)
    finals = np.flatnonzero(np.isfinite(lattice.final_graph_cost) & np.isfinite(lattice.final_acoustic_cost))
    if isinstance(lattice, Lattice):
        word, strings = lattice.olabel, lattice.ilabel[lattice.ilabel != 0]
        lengths = np.concatenate([lattice.ilabel != 0, np.zeros(len(finals), bool)])
    else:
        final_offsets, final_strings = gather_strings(lattice.final_string_offsets, lattice.final_strings, finals)
        word, strings = lattice.word, np.concatenate([lattice.strings, final_strings])
        lengths = np.concatenate([np.diff(lattice.string_offsets), np.diff(final_offsets)])
    unsorted = Trellis(
        np.empty(0, np.int32),
        np.concatenate([lattice.source, finals], dtype=np.int32),
        np.concatenate([lattice.target, np.full(len(finals), end)], dtype=np.int32),
        np.concatenate([word, np.zeros_like(finals)], dtype=np.int32),
        np.concatenate([lattice.graph_cost, lattice.final_graph_cost[finals]], dtype=np.float32),
        np.concatenate([lattice.acoustic_cost, lattice.final_acoustic_cost[finals]], dtype=np.float32),
        _offsets(lengths),
        strings.astype(np.int32, copy=False),
    )
    costs = unsorted.graph_cost + unsorted.acoustic_cost
    if not (costs > -np.inf).all() or strings.min(initial=1) < 1 or word.min(initial=0) < 0:
        raise InputError("the lattice has a NaN cost or a negative label")
    arcs = np.flatnonzero((costs < np.inf) & (lattice.start >= 0))
    return sort_states(unsorted, end + 1, max(lattice.start, 0), arcs)


def sort_states(unsorted: Trellis, num_states: int, start: int, arcs: np.ndarray) -> Trellis:
    """Make a true trellis of the given arcs, whose states are in any order but for the end, which is last."""
    source, target = unsorted.source[arcs], unsorted.target[arcs]
    if start != 0 or not (source < target).all():
        order = np.argsort(source, kind="stable")
        rank = _topological_ranks(np.searchsorted(source[order], np.arange(num_states + 1)), target[order], start)
        reachable = rank[source] >= 0
        arcs, source, target = arcs[reachable], rank[source[reachable]], rank[target[reachable]]
        if not (source < target).all():
            raise InputError("the lattice has a cycle")
    order = np.argsort(source, kind="stable")
    return _connected(unsorted, num_states, arcs[order], source[order], target[order])


def _connected(old: Trellis, num_states: int, arcs: np.ndarray, source: np.ndarray, target: np.ndarray) -> Trellis:
    """Of the `arcs` of `old`, here in topological order with their states renumbered, those on a complete path."""
    frames, consistent = _state_frames(source, target, np.diff(old.string_offsets)[arcs], num_states)
    if not consistent:
        raise InputError("the lattice's paths differ in length")
    useful = frames >= 0
    keep = useful[source] & useful[target]
    arcs, renumbered = arcs[keep], np.cumsum(useful, dtype=np.int32) - 1
    return Trellis(
        frames[useful],
        renumbered[source[keep]],
        renumbered[target[keep]],
        old.word[arcs],
        old.graph_cost[arcs],
        old.acoustic_cost[arcs],
        *gather_strings(old.string_offsets, old.strings, arcs),
    )


def _offsets(lengths: np.ndarray) -> np.ndarray:
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.cumsum(lengths, out=offsets[1:])
    return offsets


def gather_strings(offsets: np.ndarray, strings: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets and contents of the chosen rows."""
    lengths = offsets[rows + 1] - offsets[rows]
    new_offsets = _offsets(lengths)
    positions = np.repeat(offsets[rows] - new_offsets[:-1], lengths)
    positions += np.arange(len(positions))
    return new_offsets, strings[positions]


@kernel
def _topological_ranks(first_arc: np.ndarray, target: np.ndarray, start: int) -> np.ndarray:
    """Reverse depth-first finishing order, with the start at 0 and the end last; -1 for a state out of reach."""
    num_states = len(first_arc) - 1
    rank = np.full(num_states, -1, np.int32)
    next_arc = first_arc.copy()
    stack = np.empty(num_states, np.int32)
    stack[0], rank[start], rank[num_states - 1] = start, 0, num_states - 1
    height, lowest = 1, num_states - 1
    while height:
        state = stack[height - 1]
        if next_arc[state] == first_arc[state + 1]:
            height -= 1
            lowest -= 1
            rank[state] = lowest if height else 0
            continue
        reached = target[next_arc[state]]
        next_arc[state] += 1
        if rank[reached] < 0:
            rank[reached], stack[height] = 0, reached
            height += 1
    return rank


@kernel
def _state_frames(
    source: np.ndarray, target: np.ndarray, lengths: np.ndarray, num_states: int
) -> tuple[np.ndarray, bool]:
    """Each state's frame, or -1 off every complete path; and whether all ways into a state agree on it."""
    leads_to_end = np.zeros(num_states, np.bool_)
    leads_to_end[num_states - 1] = len(source) > 0
    for arc in range(len(source) - 1, -1, -1):
        leads_to_end[source[arc]] |= leads_to_end[target[arc]]
    frames = np.full(num_states, -1, np.int32)
    frames[0] = 0 if leads_to_end[0] else -1
    consistent = True
    for arc in range(len(source)):
        if frames[source[arc]] >= 0 and leads_to_end[target[arc]]:
            frame = frames[source[arc]] + lengths[arc]
            consistent &= frames[target[arc]] < 0 or frames[target[arc]] == frame
            frames[target[arc]] = frame
    return frames, consistent
