"""One array in numpy's `.npy` format. numpy parses the header; the size is checked here before it is allocated."""

import math
import tokenize
import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.bytestream import ByteReader, FormatError
from kaldi_subspace.io.encoding import encode_token

_HEADER_READERS = {(1, 0): np.lib.format.read_array_header_1_0, (2, 0): np.lib.format.read_array_header_2_0}


def check_key(key: str, source: object) -> None:
    """An array's name in a numpy file may be anything; a table's key may not."""
    try:
        encode_token(key)
    except FormatError as error:
        raise InputError(f"{source}: {error}") from None


def read_npy(reader: ByteReader) -> np.ndarray:
    file: Any = SimpleNamespace(read=lambda count: bytes(reader.take(count)))
    try:
        with warnings.catch_warnings(action="ignore"):
            shape, by_columns, dtype = _HEADER_READERS[np.lib.format.read_magic(file)](file)
    except (ValueError, TypeError, LookupError, SyntaxError, OverflowError, RecursionError, tokenize.TokenError):
        raise FormatError("is not a .npy array, or its header is damaged") from None
    if dtype.hasobject:
        raise FormatError("holds pickled Python objects, which are never loaded")
    if min(shape, default=0) < 0 or max(shape, default=0) >= 2**31 or not dtype.itemsize:
        raise FormatError(f"an array of {dtype} cannot have the shape {shape} in a table")
    data = reader.payload(math.prod(shape) * dtype.itemsize)
    if reader.peek(1):
        raise FormatError("more follows the array")
    try:
        return np.frombuffer(data, dtype).reshape(shape, order="F" if by_columns else "C")
    except ValueError:
        raise FormatError("the .npy header is damaged") from None


def write_npy(file: Any, array: np.ndarray) -> None:
    # Given a real file, numpy would write behind its back, and report a full disk without the cause.
    np.lib.format.write_array(SimpleNamespace(write=file.write), array, allow_pickle=False)
