"""The names of the kinds of object that a table can hold. Imports only the standard library, for `--help`."""

from kaldi_subspace.errors import InputError

# Each kind, as messages call it.
KINDS = {
    "matrix": "a matrix",
    "vector": "a vector",
    "double-matrix": "a matrix",
    "double-vector": "a vector",
    "sparse-matrix": "a sparse matrix",
    "int-vector": "an integer vector",
    "int-vector-list": "a list of integer vectors",
    "int-pairs": "a list of integer pairs",
    "posterior": "a posterior",
    "lattice": "a lattice",
    "wave": "WAV audio",
    "int": "an integer",
    "float": "a number",
    "tokens": "a list of words",
}

COMPRESSIONS = ("CM", "CM2", "CM3")

# Kaldi mixes dense and sparse matrices in a table, and kaldiio adds both kinds of vector.
_ARRAYS = {"matrix", "vector", "sparse-matrix", "int-vector"}


def check_kind(kind: str | None) -> None:
    if kind is not None and kind not in KINDS:
        raise InputError(f"the kind must be one of {', '.join(KINDS)}, not {kind!r}")


def may_share_a_table(kind: str, other: str) -> bool:
    return kind == other or (kind in _ARRAYS and other in _ARRAYS)
