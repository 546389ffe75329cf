"""Checked reading of a model's arrays, and the version that begins each of our formats."""

import numpy as np

from kaldi_subspace.io.tokens import TokenReader, TokenWriter


def write_header(writer: TokenWriter, token: str, version: int) -> None:
    writer.token(token, "<Version>")
    writer.integer(version)


def read_header(reader: TokenReader, token: str, newest: int) -> int:
    reader.expect(token, "<Version>")
    version = reader.integer()
    if not 1 <= version <= newest:
        raise reader.error(f"{token} has format version {version}, but this program reads up to {newest}; upgrade it")
    return version


def checked(reader: TokenReader, name: str, array: np.ndarray, *shape: int | None) -> np.ndarray:
    """`array` in float64, if it is finite and has `shape`. None there allows any size but 0."""
    fits = array.ndim == len(shape) and all(
        size > 0 if wanted is None else size == wanted for size, wanted in zip(array.shape, shape, strict=True)
    )
    if not fits:
        expected = " x ".join("some" if size is None else str(size) for size in shape)
        raise reader.error(f"{name} has size {' x '.join(map(str, array.shape))}, not {expected}")
    if not np.isfinite(array).all():
        raise reader.error(f"{name} holds a NaN or an infinity")
    return array.astype(np.float64)


def read_array(reader: TokenReader, token: str, *shape: int | None) -> np.ndarray:
    """A vector, or a matrix whose rows are the leading axes of `shape`. Only its last two sizes may be None."""
    reader.expect(token)
    if len(shape) == 1:
        return checked(reader, token, reader.vector(), *shape)
    matrix = reader.matrix()
    if 0 in shape and matrix.size == 0:
        return np.zeros([size or 0 for size in shape])
    if len(shape) == 3 and shape[0] and matrix.size and len(matrix) % shape[0] == 0:
        matrix = matrix.reshape(shape[0], -1, matrix.shape[1])
    return checked(reader, token, matrix, *shape)


def write_array(writer: TokenWriter, token: str, array: np.ndarray) -> None:
    writer.token(token)
    if array.ndim == 1:
        writer.vector(array.astype(np.float32))
    else:
        writer.matrix((array.reshape(-1, array.shape[-1]) if array.size else np.zeros((0, 0))).astype(np.float32))


def read_integers(reader: TokenReader, token: str, size: int | None, low: int, high: int) -> np.ndarray:
    """An integer vector whose values lie from `low` to `high`."""
    reader.expect(token)
    values = reader.int_vector()
    checked(reader, token, values, size)
    if len(values) and not low <= values.min() <= values.max() <= high:
        raise reader.error(f"{token} has values from {values.min()} to {values.max()}, outside {low} to {high}")
    return values.astype(np.int32)


def write_integers(writer: TokenWriter, token: str, values: np.ndarray) -> None:
    writer.token(token)
    writer.int_vector(values.astype(np.int32))


def read_definite(reader: TokenReader, token: str, count: int, dim: int) -> np.ndarray:
    """[count, dim, dim] positive definite matrices, each stored as its lower triangle."""
    reader.expect(token)
    matrices = np.stack([checked(reader, token, reader.packed(), dim, dim) for _ in range(count)])
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise reader.error(f"{token} holds a matrix that is not positive definite") from None
    return matrices


def write_definite(writer: TokenWriter, token: str, matrices: np.ndarray) -> None:
    writer.token(token)
    for matrix in matrices:
        writer.packed(matrix.astype(np.float32))


def positive(reader: TokenReader, name: str, array: np.ndarray, or_zero: bool = False) -> np.ndarray:
    if (array < 0 if or_zero else array <= 0).any():
        raise reader.error(f"{name} holds {array.min():g}, but must be positive")
    return array
