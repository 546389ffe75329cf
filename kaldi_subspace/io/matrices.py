"""Dense matrices and vectors: float, double and compressed, binary and text."""

import re
import struct
from typing import Any

import numpy as np

from kaldi_subspace.io import kaldiio_payloads
from kaldi_subspace.io.bytestream import ByteReader, CutShort, FormatError, shown
from kaldi_subspace.io.numerals import as_array, as_float32, format_numbers, parse_reals

# The first three bytes of each binary form.
KIND_OF_TOKEN = {b"FV ": "vector", b"DV ": "vector"} | dict.fromkeys((b"FM ", b"DM ", b"CM ", b"CM2", b"CM3"), "matrix")

_PLAIN_TYPES: dict[bytes, np.dtype[Any]] = {
    b"FM ": np.dtype("<f4"),
    b"FV ": np.dtype("<f4"),
    b"DM ": np.dtype("<f8"),
    b"DV ": np.dtype("<f8"),
}
_MATRIX = struct.Struct("<3sbibi")
_VECTOR = struct.Struct("<3sbi")
_COMPRESSED = struct.Struct("<ffii")  # minimum, range, rows, columns
_LARGEST_RANGE = 1e33  # decoding multiplies the range by up to 65535 in float32
_CLOSE = re.compile(rb"[\]\0]")


def _plain_header(reader: ByteReader, token: bytes) -> tuple[tuple[int, ...], int]:
    """The shape, and the number of bytes of values that follow."""
    if token[1] == 77:  # M
        _, width, rows, other_width, columns = reader.unpack(_MATRIX)
        shape: tuple[int, ...] = (rows, columns)
    else:
        _, width, rows = reader.unpack(_VECTOR)
        other_width, columns, shape = 4, 1, (rows,)
    if width != 4 or other_width != 4 or rows < 0 or columns < 0 or (rows and not columns):
        raise FormatError(f"the {KIND_OF_TOKEN[token]}'s header is damaged")
    return shape, rows * columns * _PLAIN_TYPES[token].itemsize


def _compressed_header(reader: ByteReader, token: bytes) -> tuple[tuple[float, float, int, int], int]:
    """The minimum, range, rows and columns, and the number of bytes that follow."""
    spaced = reader.take(3 if token == b"CM " else 4).endswith(b" ")
    header = minimum, extent, rows, columns = reader.unpack(_COMPRESSED)
    if rows == columns == 0 and spaced:
        if reader.peek(4) == b"\0\0\0\0":  # Kaldi writes an empty compressed matrix with four bytes to spare
            reader.skip(4)
        return header, 0
    if not (spaced and rows > 0 and columns > 0 and abs(minimum) <= _LARGEST_RANGE and 0 <= extent <= _LARGEST_RANGE):
        raise FormatError("the compressed matrix's header is damaged")
    # CM has four two-byte quantiles for each column.
    return header, columns * (8 + rows if token == b"CM " else 2 * rows if token == b"CM2" else rows)


def read_binary(reader: ByteReader, token: bytes) -> np.ndarray:
    """The matrix or vector that begins with `token`, a key of `KIND_OF_TOKEN`. The token is still unread."""
    if token in _PLAIN_TYPES:
        shape, size = _plain_header(reader, token)
        return np.ndarray(shape, _PLAIN_TYPES[token], reader.payload(size))
    header, size = _compressed_header(reader, token)
    if not size:
        return np.zeros((0, 0), np.float32)
    return kaldiio_payloads.decompress(token.decode().strip(), header, reader.payload(size))


def skip_binary(reader: ByteReader, token: bytes) -> None:
    reader.skip((_plain_header if token in _PLAIN_TYPES else _compressed_header)(reader, token)[1])


def read_bracketed(reader: ByteReader) -> bytes:
    """The text between [ and ]."""
    if not reader.skip_space():
        raise CutShort()
    if reader.peek(1) != b"[":
        raise FormatError(f"expected [, not {shown(reader.peek(24))}")
    end = reader.find(_CLOSE)
    text = bytes(reader.take(end + 1))
    if not text.endswith(b"]"):
        raise CutShort("the closing ] is missing")
    return text[1:-1]


def split_rows(text: bytes) -> list[list[bytes]]:
    return [row for line in text.replace(b";", b"\n").splitlines() if (row := line.split())]


def read_text_matrix(reader: ByteReader, dtype: type = np.float32) -> np.ndarray:
    rows = split_rows(read_bracketed(reader))
    columns = len(rows[0]) if rows else 0
    values = parse_reals([word for row in rows for word in row], dtype)
    for number, row in enumerate(rows, 1):
        if len(row) != columns:
            raise FormatError(f"row {number} has {len(row)} values, not {columns}")
    return values.reshape(len(rows), columns)


def read_text_vector(reader: ByteReader, dtype: type = np.float32) -> np.ndarray:
    rows = split_rows(read_bracketed(reader))
    if len(rows) > 1:
        raise FormatError("holds a matrix, not a vector")
    return parse_reals(rows[0] if rows else [], dtype)


def as_reals(value: Any, ndim: int) -> np.ndarray:
    """float64 stays as it is; everything else becomes float32."""
    array = as_array(value)
    if array.ndim != ndim:
        raise FormatError(f"a {'matrix' if ndim == 2 else 'vector'} is needed, not an array of shape {array.shape}")
    if array.dtype.kind == "f" and array.dtype.itemsize >= 8:
        return array.astype(np.float64, copy=False)
    return as_float32(array)


def _as_matrix(value: Any) -> np.ndarray:
    matrix = as_reals(value, 2)
    return matrix if matrix.size else matrix.reshape(0, 0)  # Kaldi aborts on 0 x N


def binary_matrix_parts(value: Any) -> tuple[bytes, memoryview]:
    """The header, and the values without a copy."""
    matrix = _as_matrix(value)
    header = _MATRIX.pack(b"FM " if matrix.itemsize == 4 else b"DM ", 4, matrix.shape[0], 4, matrix.shape[1])
    return header, matrix.ravel().data.cast("B")


def encode_matrix(value: Any, binary: bool) -> bytes:
    if binary:
        return b"".join(binary_matrix_parts(value))
    rows = "".join(f"\n  {' '.join(format_numbers(row))} " for row in _as_matrix(value))
    return f" [{rows or ' '}]\n".encode()


def encode_vector(value: Any, binary: bool) -> bytes:
    vector = as_reals(value, 1)
    if binary:
        return _VECTOR.pack(b"FV " if vector.itemsize == 4 else b"DV ", 4, len(vector)) + vector.tobytes()
    return " ".join([" [", *format_numbers(vector), "]\n"]).encode()


def encode_compressed(value: Any, form: str) -> bytes:
    matrix = as_float32(as_reals(value, 2))
    if not matrix.size:
        return encode_matrix(matrix, binary=True)
    if not np.abs(matrix).max() < _LARGEST_RANGE / 4:
        raise FormatError("a matrix with NaN, infinite or huge values cannot be compressed")
    return kaldiio_payloads.compress(matrix, form)
