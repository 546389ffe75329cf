"""Lattices as OpenFst vector FSTs. After the header, everything is 32-bit words:

state: final weight, [string], number of arcs (two words), arcs
arc:   input label, output label, weight, [string], target
string, in compact lattices only: its length, then transition-ids
"""

import struct
from typing import Any

import numpy as np

from kaldi_subspace.compiled import kernel
from kaldi_subspace.io.bytestream import ByteReader, FormatError, shown
from kaldi_subspace.io.lattice import CompactLattice, Lattice
from kaldi_subspace.io.lattice_common import with_stored_types

_PREFIX = b"\xd6\xfd\xb2\x7e\x06\0\0\0vector"
_HEADER = struct.Struct("<iiQqqq")  # version, flags, properties, start, states, arcs (not filled in)
_EXPANDED_AND_MUTABLE = 3  # the only properties that we claim; OpenFst works out the others when it needs them
# Whether each arc type is compact, and the number of words in each of its two costs.
_ARC_TYPES = {
    b"lattice4": (False, 1),
    b"lattice8": (False, 2),
    b"compactlattice44": (True, 1),
    b"compactlattice84": (True, 2),
}
_NO_OFFSETS, _NO_STRINGS = np.zeros(1, np.int64), np.zeros(0, np.int32)
_signed: Any = np.int64  # sizes are added up in 64 bits, where no 32-bit word can overflow them


@kernel
def _scan(words: np.ndarray, wanted: int, compact: bool, width: int) -> tuple[int, int, int, int, int, int]:
    """Measure up to `wanted` whole states, given as unsigned words.

    Returns their states, arcs, string lengths (arcs', finals') and words, and the least that the next state needs.
    """
    states = arcs = arc_ids = final_ids = done = at = 0
    size = len(words)
    while states < wanted:
        at = done + 2 * width
        final_length = length = 0
        if compact:
            final_length = _signed(words[at]) if at < size else 0
            at += 1 + final_length
        at += 2
        if at > size:
            break
        count = _signed(words[at - 2]) + (_signed(words[at - 1] != 0) << 32)
        first = at
        at += count * (3 + 2 * width + compact)
        if compact:
            for arc in range(count):
                if at > size:
                    break
                more = _signed(words[first + arc * (4 + 2 * width) + length + 2 + 2 * width])
                length += more
                at += more
        if at > size:
            break
        states, arcs, arc_ids, final_ids, done = (
            states + 1,
            arcs + count,
            arc_ids + length,
            final_ids + final_length,
            at,
        )
    return states, arcs, arc_ids, final_ids, done, at - done


@kernel
def _take_weight(words: np.ndarray, at: int, width: int, costs: np.ndarray, index: int) -> int:
    for part in range(width):
        costs[0, index * width + part] = words[at + part]
        costs[1, index * width + part] = words[at + width + part]
    return at + 2 * width


@kernel
def _take_string(words: np.ndarray, at: int, offsets: np.ndarray, strings: np.ndarray, index: int) -> int:
    start, length = offsets[index], words[at]
    for step in range(length):
        strings[start + step] = words[at + 1 + step]
    offsets[index + 1] = start + length
    return at + 1 + length


@kernel
def _unpack(
    words: np.ndarray,
    compact: bool,
    width: int,
    arcs: np.ndarray,  # [4, A]: source, target, input and output labels
    costs: np.ndarray,  # [2, A * width], as bits
    finals: np.ndarray,  # [2, S * width], as bits
    offsets: np.ndarray,
    strings: np.ndarray,
    final_offsets: np.ndarray,
    final_strings: np.ndarray,
) -> int:
    """Fill the arrays from words that `_scan` has measured. Returns the first arc that is not legal, or -1."""
    num_states = finals.shape[1] // width
    at = arc = 0
    for state in range(num_states):
        at = _take_weight(words, at, width, finals, state)
        if compact:
            at = _take_string(words, at, final_offsets, final_strings, state)
        count = words[at]
        at += 2
        for _ in range(count):
            arcs[0, arc], arcs[2, arc], arcs[3, arc] = state, words[at], words[at + 1]
            at = _take_weight(words, at + 2, width, costs, arc)
            if compact:
                at = _take_string(words, at, offsets, strings, arc)
            arcs[1, arc] = words[at]
            if not 0 <= words[at] < num_states or (compact and arcs[2, arc] != arcs[3, arc]):
                return arc
            at += 1
            arc += 1
    return -1


def _read_header(reader: ByteReader) -> tuple[bool, int, int, int]:
    head = reader.take(len(_PREFIX) + 4)
    length = int.from_bytes(head[-4:], "little")
    if not head.startswith(_PREFIX) or length > 64:
        raise FormatError("holds an FST that is not a lattice, or a lattice with a damaged header")
    header = reader.take(length + _HEADER.size)
    arc_type = bytes(header[:length])
    if arc_type not in _ARC_TYPES:
        raise FormatError(f"holds an FST with {shown(arc_type)} arcs, not a lattice")
    version, flags, _, start, num_states, _ = _HEADER.unpack_from(header, length)
    if flags & 3:
        raise FormatError("lattices with symbol tables inside are not read")
    if version != 2 or not -1 <= start < num_states < 2**31:
        raise FormatError("the lattice's header is damaged")
    return *_ARC_TYPES[arc_type], start, num_states


def _measure(reader: ByteReader, num_states: int, compact: bool, width: int) -> tuple[int, int, int, int]:
    """Buffer the whole lattice. Returns its numbers of arcs, transition-ids (arcs', finals') and words."""
    num_arcs = arc_ids = final_ids = size = needed = 0
    while num_states:
        ahead = max(4 * size, 8 * needed, 1 << 14)
        reader.require(4 * (size + max(needed, 4 * num_states)), 4 * ahead)  # no state is under four words
        first = reader.position + 4 * size
        window = reader.buffer[first : first + max(ahead, 16 * num_states)]
        words = np.frombuffer(window, np.uint32, len(window) // 4)
        states, arcs, ids, finals, done, needed = _scan(words, num_states, compact, width)
        num_states -= states
        num_arcs, arc_ids, final_ids, size = num_arcs + arcs, arc_ids + ids, final_ids + finals, size + done
    return num_arcs, arc_ids, final_ids, size


def read_lattice(reader: ByteReader) -> Lattice | CompactLattice:
    compact, width, start, num_states = _read_header(reader)
    num_arcs, arc_ids, final_ids, size = _measure(reader, num_states, compact, width)
    arcs = np.empty((4, num_arcs), np.int32)
    costs, finals = np.empty((2, num_arcs * width), np.int32), np.empty((2, num_states * width), np.int32)
    strings = final_strings = (_NO_OFFSETS, _NO_STRINGS)
    if compact:
        strings = np.zeros(num_arcs + 1, np.int64), np.empty(arc_ids, np.int32)
        final_strings = np.zeros(num_states + 1, np.int64), np.empty(final_ids, np.int32)
    words = np.frombuffer(reader.take(4 * size), np.int32)
    bad = _unpack(words, compact, width, arcs, costs, finals, *strings, *final_strings)
    if bad >= 0:
        source, target, ilabel, olabel = arcs[:, bad]
        if not 0 <= target < num_states:
            raise FormatError(f"state {source} has an arc to state {target}, and the lattice has {num_states} states")
        raise FormatError(f"state {source} of the compact lattice has an arc with two labels, {ilabel} and {olabel}")
    if width == 1:
        cost, final = costs.view(np.float32), finals.view(np.float32)
    else:
        with np.errstate(all="ignore"):
            cost, final = costs.view(np.float64).astype(np.float32), finals.view(np.float64).astype(np.float32)
    if compact:
        return CompactLattice(
            start, arcs[0], arcs[1], arcs[2], cost[0], cost[1], *strings, final[0], final[1], *final_strings
        )
    return Lattice(start, arcs[0], arcs[1], arcs[2], arcs[3], cost[0], cost[1], final[0], final[1])


@kernel
def _put_string(words: np.ndarray, at: int, offsets: np.ndarray, strings: np.ndarray, index: int) -> int:
    start, length = offsets[index], offsets[index + 1] - offsets[index]
    words[at] = length
    for step in range(length):
        words[at + 1 + step] = strings[start + step]
    return at + 1 + length


@kernel
def _rises_to(offsets: np.ndarray, total: int) -> bool:
    for index in range(1, len(offsets)):
        if offsets[index] < offsets[index - 1]:
            return False
    return offsets[0] == 0 and offsets[-1] == total


@kernel
def _pack(
    words: np.ndarray,
    reals: np.ndarray,  # the same memory as float32
    compact: bool,
    source: np.ndarray,
    target: np.ndarray,
    ilabel: np.ndarray,
    olabel: np.ndarray,
    graph_cost: np.ndarray,
    acoustic_cost: np.ndarray,
    final_graph_cost: np.ndarray,
    final_acoustic_cost: np.ndarray,
    offsets: np.ndarray,
    strings: np.ndarray,
    final_offsets: np.ndarray,
    final_strings: np.ndarray,
) -> int:
    """Fill `words`. Returns 0, or the number of the fault in `_FAULTS`."""
    if not (_rises_to(offsets, len(strings)) and _rises_to(final_offsets, len(final_strings))):
        return 1
    num_states = len(final_graph_cost)
    at = arc = 0
    for state in range(num_states):
        reals[at], reals[at + 1] = final_graph_cost[state], final_acoustic_cost[state]
        count_at = _put_string(words, at + 2, final_offsets, final_strings, state) if compact else at + 2
        first, at = arc, count_at + 2
        while arc < len(source) and source[arc] == state:
            if not 0 <= target[arc] < num_states:
                return 2
            words[at], words[at + 1] = ilabel[arc], olabel[arc]
            reals[at + 2], reals[at + 3] = graph_cost[arc], acoustic_cost[arc]
            at = _put_string(words, at + 4, offsets, strings, arc) if compact else at + 4
            words[at] = target[arc]
            at += 1
            arc += 1
        words[count_at], words[count_at + 1] = arc - first, 0
    return 0 if arc == len(source) else 3


_FAULTS = {
    1: "the lattice's string offsets must rise from 0 to the number of transition-ids",
    2: "the lattice has an arc to a state that it does not have",
    3: "the lattice's arcs must be sorted by source, and leave states that it has",
}


def encode_lattice(lattice: Lattice | CompactLattice) -> bytes:
    lattice = with_stored_types(lattice)
    size = 4 * lattice.num_states + 5 * lattice.num_arcs
    if isinstance(lattice, CompactLattice):
        arc_type, labels = b"compactlattice44", (lattice.word, lattice.word)
        strings = lattice.string_offsets, lattice.strings, lattice.final_string_offsets, lattice.final_strings
        size += lattice.num_states + lattice.num_arcs + len(lattice.strings) + len(lattice.final_strings)
    else:
        arc_type, labels = b"lattice4", (lattice.ilabel, lattice.olabel)
        strings = _NO_OFFSETS, _NO_STRINGS, _NO_OFFSETS, _NO_STRINGS
    costs = lattice.graph_cost, lattice.acoustic_cost, lattice.final_graph_cost, lattice.final_acoustic_cost
    words = np.empty(size, np.int32)
    compact = _ARC_TYPES[arc_type][0]
    if fault := _pack(
        words, words.view(np.float32), compact, lattice.source, lattice.target, *labels, *costs, *strings
    ):
        raise FormatError(_FAULTS[fault])
    header = _HEADER.pack(2, 0, _EXPANDED_AND_MUTABLE, lattice.start, lattice.num_states, 0)
    return b"".join([_PREFIX, len(arc_type).to_bytes(4, "little"), arc_type, header, words.data])
