"""Turns a value into the bytes of a Kaldi object."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io import cells, lattice_text, matrices, sparse_matrices
from kaldi_subspace.io.bytestream import FormatError
from kaldi_subspace.io.kinds import COMPRESSIONS, KINDS, check_kind, may_share_a_table
from kaldi_subspace.io.lattice import CompactLattice, Lattice
from kaldi_subspace.io.lattice_common import binary_lattices
from kaldi_subspace.io.numerals import as_array, as_float32, as_int32, format_numbers
from kaldi_subspace.io.posterior import Posterior
from kaldi_subspace.io.text import encode
from kaldi_subspace.io.wave import Wave, encode_wave

LONGEST_KEY = 4096
# What Kaldi's IsToken accepts. A reader would drop a leading byte-order mark.
_TOKEN = re.compile(rb"(?!\xef\xbb\xbf)[^\0- \x7f\xff]{1,%d}" % LONGEST_KEY)


def encode_token(token: Any, what: str = "key") -> bytes:
    """A key or a word, if Kaldi could read it back."""
    if not isinstance(token, str):
        raise FormatError(f"a {what} is a str, not this {type(token).__name__}")
    try:
        if _TOKEN.fullmatch(data := encode(token)):
            return data
    except UnicodeEncodeError:
        pass
    rule = f"1 to {LONGEST_KEY} bytes with no spaces or control characters"
    raise FormatError(f"Kaldi could not read back the {what} {token[:80]!r}: a {what} is {rule}")


def kind_of(value: Any) -> str:
    """The kind that a value is written as, when none is given."""
    if not isinstance(value, np.ndarray):
        for classes, kind in ((Posterior, "posterior"), ((Lattice, CompactLattice), "lattice"), (Wave, "wave")):
            if isinstance(value, classes):
                return kind
        if hasattr(value, "tocsr"):
            return "sparse-matrix"
        if isinstance(value, list | tuple) and value:
            if all(isinstance(item, str) for item in value):
                return "tokens"
            if all(isinstance(item, list | tuple | np.ndarray) for item in value):
                rows = [row for row in map(as_array, value) if row.size]
                if all(row.ndim == 1 and row.dtype.kind in "iu" for row in rows):
                    return "int-vector-list"
    array = as_array(value)
    kinds = ("float", "vector", "matrix") if array.dtype.kind == "f" else ("int", "int-vector")
    if array.ndim >= len(kinds):
        hint = "; convert it to float32, or write it as the kind int-vector-list or int-pairs" * (array.ndim == 2)
        raise FormatError(f"Kaldi has no type for an array of {array.dtype} with the shape {array.shape}{hint}")
    return kinds[array.ndim]


def _encode_number(number: np.ndarray, binary: bool) -> bytes:
    if number.ndim:
        raise FormatError(f"a single number is needed, not an array of shape {number.shape}")
    return b"\4" + number.tobytes() if binary else f"{format_numbers(number.reshape(1))[0]} \n".encode()


def _encode_lattice(value: Any, binary: bool) -> bytes:
    if not isinstance(value, Lattice | CompactLattice):
        raise FormatError(f"a Lattice or a CompactLattice is needed, not this {type(value).__name__}")
    packed = binary_lattices().encode_lattice(value)  # which checks the structure
    return packed if binary else lattice_text.encode_lattice(value)


def _encode_wave(value: Any, binary: bool) -> bytes:
    if not binary:
        raise FormatError("audio has no text form")
    return encode_wave(value)


def _encode_tokens(value: Any, binary: bool) -> bytes:
    if not isinstance(value, list | tuple):
        raise FormatError(f"a list of words is needed, not this {type(value).__name__}")
    return b" ".join([*(encode_token(word, "word") for word in value), b"\n"])


_ENCODERS: dict[str, Callable[[Any, bool], bytes]] = {
    "matrix": matrices.encode_matrix,
    "vector": matrices.encode_vector,
    "double-matrix": lambda value, binary: matrices.encode_matrix(as_array(value).astype(np.float64), binary),
    "double-vector": lambda value, binary: matrices.encode_vector(as_array(value).astype(np.float64), binary),
    "sparse-matrix": sparse_matrices.encode,
    "int-vector": cells.encode_int_vector,
    "int-vector-list": cells.encode_int_vector_list,
    "int-pairs": cells.encode_int_pairs,
    "posterior": cells.encode_posterior,
    "lattice": _encode_lattice,
    "wave": _encode_wave,
    "int": lambda value, binary: _encode_number(as_int32(value), binary),
    "float": lambda value, binary: _encode_number(as_float32(value), binary),
    "tokens": _encode_tokens,
}
_UNMARKED = ("lattice", "wave", "tokens")  # their binary forms do not begin with \0B


class Encoder:
    """Encodes the objects of one table. Failures are `InputError`s with the cause alone."""

    def __init__(self, kind: str | None, binary: bool, compress: str | None = None) -> None:
        check_kind(kind)
        if compress is not None and compress not in COMPRESSIONS:
            raise InputError(f"the compression must be one of {', '.join(COMPRESSIONS)}, not {compress!r}")
        if compress and not binary:
            raise InputError("compressed matrices have no text form")
        self._kind, self._binary, self._compress = kind, binary, compress
        self._last: str | None = None

    def encode(self, value: Any) -> tuple[bytes, bytes | memoryview]:
        """The object in two parts, so that a large one need not be copied."""
        kind = self._kind or (self._last if isinstance(value, (list, tuple)) and not value else kind_of(value))
        if kind is None:
            raise FormatError("an empty list could be of several kinds; say which kind to write")
        if kind == "int-vector" and not self._kind and not len(value):  # as any kind's empty value is read back
            return b"\0B" * self._binary, cells.encode_int_vector(value, self._binary)
        if self._last and not may_share_a_table(kind, self._last):
            raise FormatError(f"this is {KINDS[kind]}, and the entry before was {KINDS[self._last]}")
        if self._compress and not kind.endswith("matrix"):
            raise FormatError(f"only matrices can be compressed, and this is {KINDS[kind]}")
        header = b""
        body: bytes | memoryview
        if self._compress and kind != "sparse-matrix":
            body = matrices.encode_compressed(value, self._compress)
        elif kind == "matrix" and self._binary:
            header, body = matrices.binary_matrix_parts(value)
        else:
            body = _ENCODERS[kind](value, self._binary)
        self._last = kind
        return b"\0B" + header if self._binary and kind not in _UNMARKED else b"", body
