"""Tells which kind of object comes next, and reads it."""

import re
from typing import Any

import numpy as np

from kaldi_subspace.io import cells, lattice_text, matrices, sparse_matrices
from kaldi_subspace.io.bytestream import ByteReader, CutShort, FormatError, shown
from kaldi_subspace.io.kinds import KINDS, check_kind, may_share_a_table
from kaldi_subspace.io.lattice_common import binary_lattices
from kaldi_subspace.io.numerals import parse_integers, parse_reals
from kaldi_subspace.io.text import decode
from kaldi_subspace.io.wave import read_wave

FST_MAGIC = b"\xd6\xfd\xb2\x7e"
WAVE_MAGICS = (b"RIFF", b"RIFX")

_CELL_KINDS = ("int-vector", "int-vector-list", "int-pairs", "posterior", "int", "float")
_MAY_BE_A_BLANK_LINE = ("int-vector", "int-vector-list", "int-pairs", "posterior", "tokens", "lattice")
_FOREIGN = {
    b"PKL": "it is a Python pickle, which is never loaded",
    b"NPY": "it is kaldiio's own numpy entry",
    b"AUDIO": "it is kaldiio's own audio entry",
    b"fLaC": "it is FLAC audio; in wav.scp, write: flac -cds FILE |",
    b"\0B<": "it is a model or an nnet example, not a value of a table",
}
_CONTROL = re.compile(rb"[\0-\x08\n\r\x0e-\x1f]")
_INTEGERS = re.compile(rb"[-+0-9\s]+")
_NUMBER = re.compile(rb"[-+]?(\.?[0-9][-+.,0-9e]*|inf|infinity|nan)(\s|$)", re.IGNORECASE)
_LATTICE_LINE = re.compile(rb"\s*[0-9]+(\s+-?[0-9]+){0,3}\s+[^\s,]+,\S+\s*|[0-9]+(\t[0-9]+){2,3}")


class NotAnObject(FormatError):
    """What follows is not the start of anything that Kaldi writes."""


def _not_an_object(reader: ByteReader, hint: str = "") -> NotAnObject:
    head = reader.peek(25)
    cause = next((cause for magic, cause in _FOREIGN.items() if head.startswith(magic)), None)
    return NotAnObject(f"not a Kaldi object: {cause or f'it begins with {shown(head.splitlines()[0])}{hint}'}")


def _kind_after_blank(reader: ByteReader, following: int, expected: str | None) -> str:
    """The key stands alone on its line: a lattice or a matrix follows, or the value is empty."""
    line, after = reader.peek_line(following) if reader.fill(following + 1) else (None, 0)
    if line is not None and _LATTICE_LINE.fullmatch(line):
        return "lattice"
    if expected in _MAY_BE_A_BLANK_LINE:
        return str(expected)
    if line is None:
        return "int-vector"
    if line.lstrip().startswith(b"["):
        return "vector" if expected == "vector" else "matrix"
    if line.isdigit() or (not line.strip() and len(reader.peek_line(after)[0].split()) <= 1):
        return "lattice"  # of one state, or of none
    return "int-vector"


def _bracketed_kind(line: bytes, expected: str | None, told: bool) -> str:
    if line.count(b"[") > 1:
        return "posterior"
    if expected in ("vector", "posterior") and (told or b"]" in line):
        return str(expected)
    if told and expected == "int-vector" and line.rstrip().endswith(b"]"):  # as kaldiio writes one
        return expected
    words = line.split()
    if b"]" not in line or (told and expected == "matrix"):
        return "matrix"
    if (
        line.startswith(b"[ ")
        and line.endswith(b"] ")
        and len(words) % 2 == 0
        and all(map(bytes.isdigit, words[1:-1:2]))
    ):
        return "posterior"  # of one frame; Kaldi spaces a vector differently
    return "vector" if line.strip()[1:-1].strip() else "matrix"


def _text_kind(reader: ByteReader, expected: str | None, told: bool) -> str:
    """Where the text allows several kinds, `expected` decides. `told` says that it comes from the caller."""
    end = reader.find(_CONTROL)
    if end >= 0 and reader.buffer[reader.position + end] not in b"\r\n":
        raise _not_an_object(reader)
    line, following = reader.peek_line()
    text = line.strip()
    if expected == "tokens":
        return expected
    if not text:
        return _kind_after_blank(reader, following, expected)
    if text.startswith(b"["):
        return _bracketed_kind(line, expected, told)
    if text.startswith(b"rows="):
        return "sparse-matrix"
    if not text.startswith(b";") and not _NUMBER.match(text):
        raise _not_an_object(reader, "; an scp file is read with scp:, and words with the kind tokens")
    if b";" in text:
        return "int-vector-list" if text.endswith(b";") or expected == "int-vector-list" else "int-pairs"
    single = len(text.split(None, 1)) == 1
    if (single and expected in ("int", "float")) or (told and expected in ("vector", "int-vector")):
        return str(expected)
    if _INTEGERS.fullmatch(text):
        return "int-pairs" if expected == "int-pairs" else "int-vector"
    return "float" if single else "vector"


_LINE_PARSERS = {
    "int-vector": lambda line: parse_integers(line.strip().removeprefix(b"[").removesuffix(b"]").split()),
    "int-vector-list": cells.parse_int_vector_list,
    "int-pairs": cells.parse_int_pairs,
    "posterior": cells.parse_posterior,
    "sparse-matrix": sparse_matrices.parse_text,
    "int": lambda line: int(parse_integers(line.split())[0]),
    "float": lambda line: float(parse_reals(line.split(), np.float64)[0]),
    "tokens": lambda line: [decode(word) for word in line.split()],
}


class Decoder:
    """Reads the objects of one table. With no kind given, earlier entries settle what a later one leaves open."""

    def __init__(self, kind: str | None = None) -> None:
        check_kind(kind)
        self._told = kind is not None
        self._double = kind in ("double-matrix", "double-vector")
        self.kind = kind and kind.removeprefix("double-")
        self.binary = True  # of the last object

    def _accept(self, found: str, decisive: bool = True) -> None:
        if found == self.kind:
            return
        if self.kind and self._told:
            raise FormatError(f"holds {KINDS[found]}, and {KINDS[self.kind]} is needed")
        if self.kind and not may_share_a_table(found, self.kind):
            earlier = KINDS[self.kind]
            raise FormatError(f"holds {KINDS[found]}, and the entry before read as {earlier}; say which kind to read")
        if decisive:
            self.kind = found

    def read(self, reader: ByteReader, alone: bool = False) -> Any:
        """The next object. `alone` says that it has the file or the pipe to itself."""
        head = reader.peek(5)
        token = head[2:]
        if head[:2] == b"\0B" and (found := matrices.KIND_OF_TOKEN.get(token)):
            if found != self.kind:
                self._accept(found)
            self.binary = True
            reader.position += 2
            value = matrices.read_binary(reader, token)
            return value.astype(np.float64, copy=False) if self._double else value
        if not head and not self.binary and self.kind in _MAY_BE_A_BLANK_LINE[:-1]:
            return _LINE_PARSERS[self.kind](b"")  # an empty last entry with no newline
        if self.kind == "tokens" and head:  # words may begin like a WAV file or a lattice
            return self._read_text(reader)
        self.binary = True
        if len(head) < 5 and any(magic.startswith(head[: len(magic)]) for magic in (b"\0B", FST_MAGIC, b"RIFF")):
            raise CutShort()
        if head.startswith(b"\0B"):
            return self._read_untyped(reader, token)
        if head.startswith(FST_MAGIC):
            lattice = binary_lattices().read_lattice(reader)
            self._accept("lattice")
            return lattice
        if head[:4] in WAVE_MAGICS:
            self._accept("wave")
            return read_wave(reader, alone)
        return self._read_text(reader)

    def skip(self, reader: ByteReader) -> None:
        """Pass over the next object, without reading the values of a binary matrix."""
        head = reader.peek(5)
        if head[:2] == b"\0B" and (found := matrices.KIND_OF_TOKEN.get(head[2:])):
            self._accept(found)
            reader.position += 2
            matrices.skip_binary(reader, head[2:])
        else:
            self.read(reader)

    def _read_untyped(self, reader: ByteReader, token: bytes) -> Any:
        if token != b"SM " and token[0] not in (4, 8):
            raise _not_an_object(reader)
        reader.position += 2
        if token == b"SM ":
            self._accept("sparse-matrix")
            return sparse_matrices.read_binary(reader)
        if token[0] == 8:
            self._accept("float")
            return float(np.frombuffer(reader.take(9), "<f8", offset=1)[0])
        run, at_end = cells.take_run(reader)
        if self.kind in _CELL_KINDS and (value := cells.from_run(run, self.kind)) is not None:
            return value
        found = cells.kinds_of_run(run, at_end)
        if at_end and (not found or (self.kind in _CELL_KINDS and found == ["int-vector"])):
            if self.kind in _CELL_KINDS:
                raise CutShort(f"cut short, or not {KINDS[self.kind]}" if found else "")
            raise CutShort("cut short, unless it holds single numbers or integer pairs: then say which kind to read")
        if not found:
            if len(run) == 1:
                raise FormatError("holds a single number, whose type is not stored; read it as the kind int or float")
            expected = KINDS[self.kind] if self.kind else "an integer vector, a list of them or a float posterior"
            raise FormatError(f"is damaged, or is not {expected}")
        if len(found) > 1 and not self._told:
            raise FormatError(f"could be {' or '.join(KINDS[kind] for kind in found)}; say which kind to read")
        self._accept(found[0], decisive=bool(run[1:].any()))
        return cells.from_run(run, found[0])

    def _read_text(self, reader: ByteReader) -> Any:
        self.binary = False
        found = _text_kind(reader, self.kind, self._told)
        dtype = np.float64 if self._double else np.float32
        if found == "lattice":
            self._accept(found)
            return lattice_text.read_lattice(reader)
        if found in ("matrix", "vector"):
            self._accept(found)
            reader.skip_space()
            if reader.peek(1) != b"[":
                return parse_reals(reader.line().split(), dtype)
            return (matrices.read_text_matrix if found == "matrix" else matrices.read_text_vector)(reader, dtype)
        line = reader.line()
        self._accept(found, decisive=bool(line.strip()))
        return _LINE_PARSERS[found](line)
