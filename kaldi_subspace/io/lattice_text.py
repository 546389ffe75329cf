"""Lattices as text: a line for each arc and each final state, the start state's first, and a blank line at the end.

state-level arc: source target ilabel olabel [graph,acoustic]
compact arc:     source target word [graph,acoustic,id_id_id]
final state:     state [weight]
"""

from typing import NamedTuple

import numpy as np

from kaldi_subspace.io.bytestream import ByteReader, CutShort, FormatError, shown
from kaldi_subspace.io.lattice import CompactLattice, Lattice
from kaldi_subspace.io.lattice_common import with_stored_types
from kaldi_subspace.io.numerals import format_numbers, offsets_of, parse_integers, parse_reals

# States that no line mentions cost memory, so a few bytes may not call for many of them.
_MOST_UNLISTED_STATES = 100_000


class _Line(NamedTuple):
    integers: list[bytes]
    costs: list[bytes]
    string: list[bytes]


def _split_line(line: bytes) -> tuple[_Line, bool | None]:
    """Its parts, and whether it belongs to a compact lattice, if that shows."""
    fields = line.split()
    weight = fields.pop().split(b",") if b"," in fields[-1] else []
    by_fields = {1: None, 3: True, 4: False}
    by_weight = {0: None, 2: False, 3: True}
    votes = {by_fields.get(len(fields)), by_weight.get(len(weight))} - {None}
    if len(fields) not in by_fields or len(weight) not in by_weight or len(votes) > 1:
        raise FormatError(f"{shown(line, 40)} is not a line of a lattice")
    string = weight[2].split(b"_") if len(weight) == 3 and weight[2] else []
    return _Line(fields, weight[:2] or [b"0", b"0"], string), votes.pop() if votes else None


def _costs(lines: list[_Line]) -> np.ndarray:
    return parse_reals([cost for line in lines for cost in line.costs]).reshape(-1, 2).T.copy()


def _strings(lines: list[_Line]) -> tuple[np.ndarray, np.ndarray]:
    lengths = np.array([len(line.string) for line in lines], np.int64)
    return lengths, parse_integers([word for line in lines for word in line.string])


def read_lattice(reader: ByteReader) -> Lattice | CompactLattice:
    reader.line()  # the rest of the key's line
    lines, votes = [], set()
    while (closed := reader.fill(1)) and (text := reader.line().strip()):
        line, vote = _split_line(text)
        lines.append(line)
        votes.add(vote)
    if {True, False} <= votes:
        raise FormatError("the lattice mixes compact and state-level lines")
    compact = False not in votes
    states = parse_integers([line.integers[0] for line in lines])
    order = np.argsort(states, kind="stable").tolist()
    arc_lines = [lines[index] for index in order if len(lines[index].integers) > 1]
    final_of = {int(states[index]): lines[index] for index in order if len(lines[index].integers) == 1}
    arcs = parse_integers([word for line in arc_lines for word in line.integers]).reshape(-1, 4 - compact).T.copy()
    mentioned = np.concatenate([states, arcs[1]])
    num_states = int(mentioned.max(initial=-1)) + 1
    if mentioned.min(initial=0) < 0 or num_states > len(mentioned) + _MOST_UNLISTED_STATES:
        raise FormatError(f"a lattice of {len(lines)} lines has states from {mentioned.min()} to {num_states - 1}")
    # Editors drop the closing blank line. Kaldi gives every state a line, so a lattice cut short still shows.
    if not closed and not (final_of and np.isin(arcs[1], states).all()):
        raise CutShort("the lattice ends before its last states")
    start = int(states[0]) if lines else -1
    costs = _costs(arc_lines)
    final_costs = np.full((2, num_states), np.inf, np.float32)
    final_costs[:, list(final_of)] = _costs(list(final_of.values()))
    if not compact:
        return Lattice(start, arcs[0], arcs[1], arcs[2], arcs[3], costs[0], costs[1], final_costs[0], final_costs[1])
    lengths, strings = _strings(arc_lines)
    final_lengths = np.zeros(num_states, np.int64)
    final_lengths[list(final_of)], final_strings = _strings(list(final_of.values()))
    finals = final_costs[0], final_costs[1], offsets_of(final_lengths), final_strings
    return CompactLattice(start, arcs[0], arcs[1], arcs[2], costs[0], costs[1], offsets_of(lengths), strings, *finals)


def _format_weights(graph: np.ndarray, acoustic: np.ndarray, *string_arrays: np.ndarray) -> list[str]:
    pairs = zip(format_numbers(graph), format_numbers(acoustic), strict=True)
    weights = [",".join(pair).replace("inf", "Infinity") for pair in pairs]
    if not string_arrays:
        return weights
    offsets, ids = string_arrays[0].tolist(), format_numbers(string_arrays[1])
    return [f"{weight},{'_'.join(ids[offsets[index] : offsets[index + 1]])}" for index, weight in enumerate(weights)]


def encode_lattice(lattice: Lattice | CompactLattice) -> bytes:
    """For a lattice whose structure has been checked."""
    lattice = with_stored_types(lattice)
    if lattice.start < 0:
        return b"\n\n"
    if isinstance(lattice, CompactLattice):
        labels = [lattice.word]
        strings = [lattice.string_offsets, lattice.strings]
        final_strings = [lattice.final_string_offsets, lattice.final_strings]
    else:
        labels, strings, final_strings = [lattice.ilabel, lattice.olabel], [], []
    columns = [format_numbers(column) for column in (lattice.source, lattice.target, *labels)]
    weights = _format_weights(lattice.graph_cost, lattice.acoustic_cost, *strings)
    arcs = ["\t".join(fields) for fields in zip(*columns, weights, strict=True)]
    finals = _format_weights(lattice.final_graph_cost, lattice.final_acoustic_cost, *final_strings)
    first_arc = np.searchsorted(lattice.source, np.arange(lattice.num_states + 1)).tolist()
    lines = [""]
    for state in [lattice.start, *range(lattice.start), *range(lattice.start + 1, lattice.num_states)]:
        lines += arcs[first_arc[state] : first_arc[state + 1]]
        if lattice.final_graph_cost[state] != np.inf or first_arc[state] == first_arc[state + 1]:
            lines.append(f"{state}\t{finals[state]}")
    return "\n".join([*lines, "\n"]).encode()
