"""Numbers as text, and the checks that let numbers be stored in 32 bits."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from kaldi_subspace.io.bytestream import FormatError, shown


def _parse(words: Sequence[bytes], convert: type, dtype: type, what: str) -> np.ndarray:
    try:
        if b"_" not in b"".join(words):  # Python would read 1_0 as 10
            return np.fromiter(map(convert, words), dtype, len(words))
    except (ValueError, OverflowError):
        pass
    for word in words:
        try:
            dtype(convert(word.replace(b"_", b"?")))
        except (ValueError, OverflowError):
            hint = " (numbers are separated by spaces, and use a decimal point)" if b"," in word else ""
            raise FormatError(f"{shown(word)} is not {what}{hint}") from None
    raise FormatError(f"a value is not {what}")


def parse_integers(words: Sequence[bytes]) -> np.ndarray:
    return _parse(words, int, np.int32, "a 32-bit integer")


def parse_reals(words: Sequence[bytes], dtype: type = np.float32) -> np.ndarray:
    values = _parse(words, float, np.float64, "a number")
    return values if dtype is np.float64 else as_float32(values)


def format_numbers(values: np.ndarray) -> list[str]:
    """The shortest text that reads back to the same bits."""
    if values.dtype == np.float32:
        return values.astype(str).tolist()
    return list(map(repr, values.tolist()))


def as_array(value: Any) -> np.ndarray:
    """Any array of real numbers."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise FormatError(f"not an array of numbers ({str(error).partition('.')[0]})") from None
    if array.dtype.kind not in "fiub":
        what = f"an array of {array.dtype}" if isinstance(value, np.ndarray) else f"this {type(value).__name__}"
        raise FormatError(f"Kaldi has no type for {what}")
    return array


def as_float32(value: Any) -> np.ndarray:
    array = as_array(value)
    if array.dtype == np.float32:
        return array
    try:
        with np.errstate(over="raise", invalid="ignore", under="ignore"):
            return array.astype(np.float32)
    except FloatingPointError:
        raise FormatError("a value is too large for float32") from None


def as_int32(value: Any) -> np.ndarray:
    array = as_array(value)
    if array.dtype == np.int32:
        return array
    if array.size and array.dtype.kind == "f":
        raise FormatError(f"integers are needed, not {array.dtype} values")
    if array.size and not -(2**31) <= int(array.min()) <= int(array.max()) < 2**31:
        raise FormatError(f"values from {array.min()} to {array.max()} do not fit Kaldi's 32-bit integers")
    return array.astype(np.int32)


def offsets_of(lengths: Any) -> np.ndarray:
    """int64 [N + 1]: where each of N consecutive runs begins, and where the last ends."""
    offsets = np.zeros(len(lengths) + 1, np.int64)
    np.add.accumulate(lengths, dtype=np.int64, out=offsets[1:])
    return offsets


def lengths_of(offsets: Any, total: int, name: str) -> np.ndarray:
    """The inverse of `offsets_of`, for offsets that a user made."""
    offsets = as_array(offsets)
    if offsets.ndim == 1 and len(offsets) and offsets.dtype.kind in "iu" and offsets[0] == 0 and offsets[-1] == total:
        offsets = offsets.astype(np.int64, copy=False)
        lengths = offsets[1:] - offsets[:-1]
        if not len(lengths) or lengths.min() >= 0:
            return lengths
    raise FormatError(f"{name} must be integers that rise from 0 to {total}")
