"""Kaldi's token format, binary and text, in which models and statistics are stored."""

import functools
import math
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io import matrices
from kaldi_subspace.io.bytestream import ByteReader, CutShort, FormatError, shown
from kaldi_subspace.io.numerals import as_int32, format_numbers, parse_integers, parse_reals
from kaldi_subspace.io.streams import Filename, Output, drain, name_of, open_input, open_output
from kaldi_subspace.io.text import decode, encode

_LONGEST_TOKEN = 1024
_WORD = re.compile(rb"\s*([^\0- ]{1,%d})\s" % _LONGEST_TOKEN)
_WORD_END = re.compile(rb"[\0- ]")
# A binary number follows a byte with its width, which is negated for unsigned integers.
_INTEGERS = {width & 255: struct.Struct("<x" + code) for width, code in {4: "i", -4: "I", 8: "q", -8: "Q"}.items()}
_REALS = {4: struct.Struct("<xf"), 8: struct.Struct("<xd")}
_SIZED = struct.Struct("<bi")
_FLAT = struct.Struct("<4si")  # a vector's or packed matrix's token with the width byte, and its size
_VECTOR_TYPES: dict[bytes, np.dtype[Any]] = {b"FV \4": np.dtype("<f4"), b"DV \4": np.dtype("<f8")}
_PACKED_TYPES: dict[bytes, np.dtype[Any]] = {b"FP \4": np.dtype("<f4"), b"DP \4": np.dtype("<f8")}

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _located(
    method: Callable[Concatenate["TokenReader", Arguments], Result],
) -> Callable[Concatenate["TokenReader", Arguments], Result]:
    """Add the file's name and the last tag to a failure."""

    @functools.wraps(method)
    def located(self: "TokenReader", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        try:
            return method(self, *args, **kwargs)
        except FormatError as error:
            raise self.error(f"{error} (after {self.last_tag})" if self.last_tag else str(error)) from None

    return located


@functools.lru_cache(maxsize=4)
def _lower_triangle(dim: int) -> tuple[np.ndarray, ...]:
    return np.tril_indices(dim)


class TokenReader:
    """Binary arrays keep their stored precision. Text arrays are float32."""

    def __init__(self, source: ByteReader, name: str) -> None:
        self.source = source
        self.name = name
        self.last_tag = ""
        self.binary = source.peek(2) == b"\0B"
        if self.binary:
            source.skip(2)

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.name}: {cause}")

    def _word(self, what: str) -> bytes:
        source = self.source
        if match := _WORD.match(source.buffer, source.position):
            source.position = match.end()
            return bytes(match[1])
        if not source.skip_space():
            raise CutShort(f"expected {what}")
        word = self._peek_word()
        following = source.peek(len(word) + 1)[len(word) :]
        if not following and self.binary:
            raise CutShort(f"expected {what}")
        if not word or following.strip():
            raise FormatError(f"expected {what}, not {shown(source.peek(16))}")
        source.skip(len(word) + len(following))
        return word

    def _peek_word(self) -> bytes:
        end = self.source.find(_WORD_END, limit=_LONGEST_TOKEN)
        return self.source.peek(_LONGEST_TOKEN if end < 0 else end)

    @_located
    def token(self) -> str:
        token = decode(self._word("a token"))
        if token[0] == "<":
            self.last_tag = token
        return token

    @_located
    def peek_token(self) -> str | None:
        """The next token, left unread. It is "" before a binary number, and None at the end."""
        return decode(self._peek_word()) if self.source.skip_space() else None

    @_located
    def expect(self, *tokens: str) -> None:
        for token in tokens:
            if (word := self._word(token)) != token.encode():
                raise FormatError(f"expected {token}, not {shown(word, 40)}")
            self.last_tag = token

    def _number(self, layouts: dict[int, struct.Struct], what: str) -> Any:
        source = self.source
        source.require(5)
        layout = layouts.get(source.buffer[source.position])
        if layout is None:
            raise FormatError(f"expected {what}, not {shown(source.peek(16))}")
        return source.unpack(layout)[0]

    @_located
    def integer(self) -> int:
        if self.binary:
            value = self._number(_INTEGERS, "an integer")
        elif re.fullmatch(rb"[-+]?[0-9]+", word := self._word("an integer")):
            value = int(word)
        else:
            raise FormatError(f"expected an integer, not {shown(word)}")
        if not -(2**31) <= value < 2**31:
            raise FormatError(f"{shown(b'%d' % value)} does not fit a 32-bit integer")
        return value

    @_located
    def count(self, bytes_each: int = 1) -> int:
        """An integer that says how many items follow, checked against the bytes that can."""
        count = self.integer()
        if count < 0:
            raise FormatError(f"expected a count, not {count}")
        self.source.check_room(count * bytes_each)
        return count

    @_located
    def real(self) -> float:
        if self.binary:
            return self._number(_REALS, "a real number")
        return float(parse_reals([self._word("a real number")], np.float64)[0])

    @_located
    def boolean(self) -> bool:
        letter = self.source.take(1) if self.binary else self._word("T or F")
        if letter not in (b"T", b"F"):
            raise FormatError(f"expected T or F, not {shown(letter)}")
        return letter == b"T"

    @_located
    def int_vector(self) -> np.ndarray:
        if not self.binary:
            return parse_integers(matrices.read_bracketed(self.source).split())
        width, size = self.source.unpack(_SIZED)
        if width != 4 or size < 0:
            raise FormatError("expected a vector of 32-bit integers")
        return np.frombuffer(self.source.payload(4 * size), np.int32)

    def _flat_header(self, types: dict[bytes, np.dtype[Any]], what: str) -> tuple[np.dtype[Any], int]:
        token, size = self.source.unpack(_FLAT)
        if token not in types or size < 0:
            raise FormatError(f"expected {what}, not {shown(token[:3])} of size {size}")
        return types[token], size

    @_located
    def vector(self) -> np.ndarray:
        if not self.binary:
            return matrices.read_text_vector(self.source)
        dtype, size = self._flat_header(_VECTOR_TYPES, "a vector")
        return np.frombuffer(self.source.payload(size * dtype.itemsize), dtype)

    @_located
    def matrix(self) -> np.ndarray:
        if not self.binary:
            return matrices.read_text_matrix(self.source)
        self.source.require(3)
        token = self.source.peek(3)
        if matrices.KIND_OF_TOKEN.get(token) != "matrix":
            raise FormatError(f"expected a matrix, not {shown(self.source.peek(16))}")
        return matrices.read_binary(self.source, token)

    @_located
    def packed(self) -> np.ndarray:
        """A symmetric matrix [D, D], stored as its lower triangle."""
        if self.binary:
            dtype, dim = self._flat_header(_PACKED_TYPES, "a packed matrix")
            values = np.frombuffer(self.source.payload(dim * (dim + 1) // 2 * dtype.itemsize), dtype)
        else:
            values = parse_reals(matrices.read_bracketed(self.source).split())
            dim = math.isqrt(2 * len(values))
            if dim * (dim + 1) // 2 != len(values):
                raise FormatError(f"{len(values)} values do not make a triangle")
        rows, columns = _lower_triangle(dim)
        matrix = np.empty((dim, dim), values.dtype)
        matrix[rows, columns] = matrix[columns, rows] = values
        return matrix


class TokenWriter:
    """float64 arrays are written as doubles, and all others as floats."""

    def __init__(self, output: Output, binary: bool) -> None:
        self.binary = binary
        self._write = output.write
        if binary:
            self._write(b"\0B")

    def token(self, *tokens: str) -> None:
        self._write(encode("".join(f"{token} " for token in tokens)))

    def newline(self) -> None:
        """End a line of the text form."""
        if not self.binary:
            self._write(b"\n")

    def integer(self, value: int) -> None:
        self._write(_SIZED.pack(4, value) if self.binary else b"%d " % value)

    def real(self, value: float, double: bool = False) -> None:
        number = np.array([value], np.float64 if double else np.float32)
        if self.binary:
            self._write(bytes([number.itemsize]) + number.tobytes())
        else:
            self.token(*format_numbers(number))

    def boolean(self, value: bool) -> None:
        self._write((b"T" if value else b"F") + (b"" if self.binary else b" "))

    def int_vector(self, values: Any) -> None:
        vector = as_int32(values)
        if self.binary:
            self._write(_SIZED.pack(4, vector.size) + vector.tobytes())
        else:
            self._write(" ".join(["[", *format_numbers(vector), "]\n"]).encode())

    def vector(self, values: Any) -> None:
        self._write(matrices.encode_vector(values, self.binary))

    def matrix(self, values: Any) -> None:
        self._write(matrices.encode_matrix(values, self.binary))

    def packed(self, values: Any) -> None:
        """The lower triangle of a symmetric matrix [D, D]."""
        matrix = matrices.as_reals(values, 2)
        dim = len(matrix)
        if matrix.shape != (dim, dim):
            raise ValueError(f"a packed matrix is square, not {matrix.shape}")
        if self.binary:
            token = b"FP \4" if matrix.itemsize == 4 else b"DP \4"
            self._write(_FLAT.pack(token, dim) + matrix[_lower_triangle(dim)].tobytes())
        else:
            rows = "".join(f"\n{' '.join(format_numbers(matrix[row, : row + 1]))} " for row in range(dim))
            self._write(f"[{rows or ' '}]\n".encode())


@contextmanager
def read_tokens(rxfilename: Filename) -> Iterator[TokenReader]:
    """Open a binary or text file of tokens. The block need not read all of it."""
    with open_input(rxfilename) as source:
        yield TokenReader(source, name_of(rxfilename))
        drain(source)


@contextmanager
def write_tokens(wxfilename: Filename, binary: bool = True) -> Iterator[TokenWriter]:
    with open_output(wxfilename) as output:
        yield TokenWriter(output, binary)
