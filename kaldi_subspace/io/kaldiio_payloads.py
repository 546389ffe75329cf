"""The only module that uses kaldiio. It sees nothing but matrices and vectors whose headers and sizes are checked."""

from io import BytesIO

import numpy as np
from kaldiio.matio import read_matrix_or_vector, write_array

# Kaldi's compression methods. The first picks CM, or CM2 for a matrix of up to eight rows.
COMPRESSION_METHODS = {"CM": 1, "CM2": 3, "CM3": 5}


class _Replay:
    """Serves a header, then hands over the data without copying it, so that the array made from it is writable."""

    __slots__ = ("_data", "_header")

    def __init__(self, header: bytes, data: bytearray | np.ndarray) -> None:
        self._header, self._data = BytesIO(header).read, data

    def read(self, count: int) -> bytes | bytearray | np.ndarray:
        return self._header(count) or self._data


def decode(header: bytes, data: bytearray | np.ndarray) -> np.ndarray:
    """`header` runs from the type's token up to the values in `data`."""
    return np.ascontiguousarray(read_matrix_or_vector(_Replay(b"\0B" + header, data)))


def compress(matrix: np.ndarray, form: str) -> bytes:
    """A finite, non-empty float32 matrix, from its token on."""
    output = BytesIO()
    with np.errstate(all="ignore"):  # a column whose quartiles coincide divides by zero on a branch that is not taken
        write_array(output, matrix, compression_method=COMPRESSION_METHODS[form])
    return output.getvalue()[2:]
