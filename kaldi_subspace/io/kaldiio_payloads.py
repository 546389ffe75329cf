"""The only module that uses kaldiio: its arithmetic for compressed matrices, on headers that have been checked."""

from io import BytesIO

import numpy as np
from kaldiio.compression_header import GlobalHeader, PerColHeader
from kaldiio.matio import write_array

# Kaldi's compression methods. The first picks CM, or CM2 for a matrix of up to eight rows.
_METHODS = {"CM": 1, "CM2": 3, "CM3": 5}
_EVERY_CODE = np.arange(256, dtype=np.uint8)


def decompress(form: str, header: tuple[float, float, int, int], data: bytearray | np.ndarray) -> np.ndarray:
    """`header` is the minimum, the range, and the numbers of rows and columns. `data` is all that follows it."""
    scale = GlobalHeader(form, *header)
    rows, columns = header[2:]
    if form != "CM":
        return scale.uint_to_float(np.frombuffer(data, "<u2" if form == "CM2" else "u1").reshape(rows, columns))
    quantiles = PerColHeader.read(BytesIO(bytes(data[: 8 * columns])), scale)
    codes = np.frombuffer(data, np.uint8, offset=8 * columns).reshape(columns, rows)
    if rows < 2 * len(_EVERY_CODE):
        return np.ascontiguousarray(quantiles.char_to_float(codes).T)
    # In a long matrix it is quicker to decode each column's 256 codes once, and look them up.
    places = np.add(codes.T, len(_EVERY_CODE) * np.arange(columns), order="C")
    return quantiles.char_to_float(_EVERY_CODE).take(places)


def compress(matrix: np.ndarray, form: str) -> bytes:
    """A finite, non-empty float32 matrix, from its token on."""
    output = BytesIO()
    with np.errstate(all="ignore"):  # a column whose quartiles coincide divides by zero on a branch that is not taken
        write_array(output, matrix, compression_method=_METHODS[form])
    return output.getvalue()[2:]
