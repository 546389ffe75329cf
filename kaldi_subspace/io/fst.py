"""OpenFst's binary `vector` and `const` graphs over the tropical semiring, read straight into arrays."""

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kaldi_subspace.compiled import kernel
from kaldi_subspace.io.bytestream import ByteReader, CutShort, FormatError, shown
from kaldi_subspace.io.streams import Filename, drain, open_input
from kaldi_subspace.io.text import decode

_MAGIC = struct.pack("<i", 2125659606)
_SYMBOLS_MAGIC = struct.pack("<i", 2125658996)
_HEADER = struct.Struct("<iiQqqq")  # version, flags, properties, start, states, arcs
_HAS_INPUT_SYMBOLS, _HAS_OUTPUT_SYMBOLS, _IS_ALIGNED = 1, 2, 4
_ALIGNMENT = 16
_ARC_WORDS = 4  # input label, output label, cost, target
_CONST_STATE_WORDS = 5  # final cost, first arc, arcs, input epsilons, output epsilons
_VECTOR_STATE_WORDS = 3  # final cost, and the number of arcs in 64 bits; the arcs follow
_SPACE = re.compile(rb"\s")


@dataclass(eq=False)
class Fst:
    """The arcs that leave state s are `offsets[s]:offsets[s + 1]`. Label 0 is epsilon."""

    start: int  # -1 when empty
    offsets: np.ndarray  # int64 [S + 1]
    ilabel: np.ndarray  # int32 [A]
    olabel: np.ndarray  # int32 [A]
    cost: np.ndarray  # float32 [A]
    target: np.ndarray  # int32 [A]
    final_cost: np.ndarray  # float32 [S], inf where the state is not final

    @property
    def num_states(self) -> int:
        return len(self.final_cost)


def read_fst(rxfilename: Filename) -> Fst:
    """A graph such as `HCLG.fst`. Symbol tables in the file are passed over."""
    with open_input(rxfilename) as reader:
        fst = _read(reader)
        drain(reader)
    return fst


def read_fst_archive(rxfilename: Filename) -> Iterator[tuple[str, Fst]]:
    """Each key and graph of a binary archive, such as the training graphs in `fsts.JOB.gz`."""
    with open_input(rxfilename) as reader:
        while reader.skip_space():
            length = reader.find(_SPACE, limit=4096)
            if length < 0:
                raise FormatError(f"expected a key and a graph, not {shown(reader.peek(24))}")
            key = decode(reader.take(length + 1)[:-1])
            try:
                fst = _read(reader)
            except FormatError as error:
                raise FormatError(f"{key}: {error}") from None
            yield key, fst


def encode_fst(fst: Fst) -> bytes:
    """In the `vector` format."""
    states, counts = np.arange(fst.num_states), np.diff(fst.offsets)
    words = np.zeros(_VECTOR_STATE_WORDS * len(states) + _ARC_WORDS * len(fst.target), np.int32)
    first = _VECTOR_STATE_WORDS * states + _ARC_WORDS * fst.offsets[:-1]
    words[first], words[first + 1] = fst.final_cost.view(np.int32), counts
    first = _VECTOR_STATE_WORDS * np.repeat(states + 1, counts) + _ARC_WORDS * np.arange(len(fst.target))
    for position, column in enumerate((fst.ilabel, fst.olabel, fst.cost.view(np.int32), fst.target)):
        words[first + position] = column
    header = _HEADER.pack(2, 0, 3, fst.start, fst.num_states, 0)  # its only properties: expanded and mutable
    return _MAGIC + b"\6\0\0\0vector\x08\0\0\0standard" + header + words.tobytes()


def _string(reader: ByteReader) -> bytes:
    (length,) = struct.unpack("<I", reader.take(4))
    return bytes(reader.take(length))


def _skip_symbols(reader: ByteReader) -> int:
    """Returns the number of bytes passed over."""
    if reader.take(4) != _SYMBOLS_MAGIC:
        raise FormatError("the graph's symbol table is damaged")
    size = 24 + len(_string(reader))
    _, count = struct.unpack("<qQ", reader.take(16))
    reader.check_room(12 * count)
    for _ in range(count):
        size += 12 + len(_string(reader))
        reader.skip(8)
    return size


def _read(reader: ByteReader) -> Fst:
    if reader.peek(4) != _MAGIC:
        raise FormatError(f"expected a binary OpenFst graph, as fstcompile makes, not {shown(reader.peek(16))}")
    reader.skip(4)
    layout, arc_type = _string(reader), _string(reader)
    if layout not in (b"vector", b"const"):
        raise FormatError(f"the graph's type is {shown(layout)}; convert it with fstconvert --fst_type=const")
    if arc_type != b"standard":
        raise FormatError(f"the graph's arc type is {shown(arc_type)}, not 'standard'")
    version, flags, _, start, num_states, num_arcs = _HEADER.unpack(reader.take(_HEADER.size))
    if version not in ((1, 2) if layout == b"const" else (2,)):
        raise FormatError(f"the graph has format version {version}, but this program reads 2")
    position = 12 + len(layout) + len(arc_type) + _HEADER.size
    position += sum(_skip_symbols(reader) for flag in (_HAS_INPUT_SYMBOLS, _HAS_OUTPUT_SYMBOLS) if flags & flag)
    if layout == b"const":
        aligned = bool(flags & _IS_ALIGNED) or version == 1
        final_cost, counts, arcs = _read_const(reader, num_states, num_arcs, position if aligned else None)
    else:
        final_cost, counts, arcs = _read_vector(reader, num_states)
    ilabel, olabel, cost, target = (np.ascontiguousarray(column) for column in arcs.reshape(-1, _ARC_WORDS).T)
    offsets = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
    fst = Fst(start, offsets, ilabel, olabel, cost.view(np.float32), target, final_cost.view(np.float32))
    _check(fst)
    return fst


def _read_const(
    reader: ByteReader, num_states: int, num_arcs: int, position: int | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`position` is the offset in a file whose two arrays are padded to start at multiples of 16 bytes."""
    if min(num_states, num_arcs) < 0:
        raise FormatError(f"the graph's header gives {num_states} states and {num_arcs} arcs")
    state_bytes, arc_bytes = 4 * _CONST_STATE_WORDS * num_states, 4 * _ARC_WORDS * num_arcs
    reader.check_room(state_bytes + arc_bytes)
    reader.skip(0 if position is None else -position % _ALIGNMENT)
    states = np.frombuffer(reader.payload(state_bytes), np.int32).reshape(-1, _CONST_STATE_WORDS)
    reader.skip(0 if position is None else -state_bytes % _ALIGNMENT)
    counts = states[:, 2].astype(np.int64)
    if counts.min(initial=0) < 0 or counts.sum() != num_arcs or (np.cumsum(counts) - counts != states[:, 1]).any():
        raise FormatError(f"the graph's states do not share out its {num_arcs} arcs")
    return states[:, 0].copy(), counts, np.frombuffer(reader.payload(arc_bytes), np.int32)


def _read_vector(reader: ByteReader, num_states: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """States vary in size, so they are taken from ever larger pieces. A count of -1 means up to the end of the file."""
    if num_states < -1:
        raise FormatError(f"the graph's header gives {num_states} states")
    reader.check_room(4 * _VECTOR_STATE_WORDS * max(num_states, 0))
    pieces = [(np.empty(0, np.int32),) * 3]
    left, size = num_states, 1 << 13
    while left and (num_states >= 0 or reader.peek(1)):
        reader.require(4 * _VECTOR_STATE_WORDS)
        (first_count,) = struct.unpack("<4xQ", reader.peek(4 * _VECTOR_STATE_WORDS))
        needed = 4 * (_VECTOR_STATE_WORDS + _ARC_WORDS * first_count)
        reader.require(needed)
        data = reader.peek(max(size, needed))
        finals, counts, arcs = _whole_states(np.frombuffer(data, np.int32, len(data) // 4), left)
        if not len(finals):
            raise CutShort("a state of the graph is incomplete")
        reader.skip(4 * (_VECTOR_STATE_WORDS * len(finals) + len(arcs)))
        pieces.append((finals, counts, arcs))
        left, size = left - len(finals), min(2 * size, 1 << 22)
    finals, counts, arcs = map(np.concatenate, zip(*pieces, strict=True))
    return finals, counts, arcs


@kernel
def _whole_states(words: np.ndarray, limit: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The final costs, arc counts and arcs of the states that lie whole in `words`; at most `limit`, if positive."""
    finals, counts = np.empty(len(words) // 3, np.int32), np.empty(len(words) // 3, np.int32)
    arcs = np.empty(len(words), np.int32)
    position = num_states = used = 0
    while num_states != limit and position + _VECTOR_STATE_WORDS <= len(words):
        count, first = words[position + 1], position + _VECTOR_STATE_WORDS
        if count < 0 or words[position + 2] != 0 or first + _ARC_WORDS * count > len(words):
            break
        finals[num_states], counts[num_states] = words[position], count
        num_states += 1
        position = first + _ARC_WORDS * count
        for word in range(first, position):
            arcs[used] = words[word]
            used += 1
    return finals[:num_states].copy(), counts[:num_states].copy(), arcs[:used]


def _check(fst: Fst) -> None:
    """Compiled code checks no bounds, so nothing that could lead it astray may pass."""
    if not -1 <= fst.start < fst.num_states:
        raise FormatError(f"the graph starts in state {fst.start}, but has {fst.num_states} states")
    if len(outside := fst.target[(fst.target < 0) | (fst.target >= fst.num_states)]):
        raise FormatError(f"an arc leads to state {outside[0]}, but the graph has {fst.num_states} states")
    if min(fst.ilabel.min(initial=0), fst.olabel.min(initial=0)) < 0:
        raise FormatError("the graph has a negative label")
    if not ((fst.cost > -np.inf).all() and (fst.final_cost > -np.inf).all()):
        raise FormatError("the graph has a cost that is NaN or minus infinity")
