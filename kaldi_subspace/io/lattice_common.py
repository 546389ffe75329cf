"""What the text and binary forms of a lattice share."""

import functools
from importlib import import_module
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from kaldi_subspace.io.bytestream import FormatError
from kaldi_subspace.io.lattice import CompactLattice, Lattice
from kaldi_subspace.io.numerals import as_array, as_float32, as_int32

AnyLattice = TypeVar("AnyLattice", bound=Lattice | CompactLattice)


@functools.cache
def binary_lattices() -> ModuleType:
    """The compiled reader and writer. They load numba, so they are imported at the first lattice."""
    return import_module("kaldi_subspace.io.lattice_binary")


def _as_int64(value: Any) -> np.ndarray:
    array = as_array(value)
    if array.dtype.kind not in "iu":
        raise FormatError(f"a lattice's offsets are integers, not {array.dtype} values")
    return array.astype(np.int64)


_INT32, _INT64, _FLOAT32 = np.dtype(np.int32), np.dtype(np.int64), np.dtype(np.float32)
_CONVERTERS = {_INT32: as_int32, _FLOAT32: as_float32, _INT64: _as_int64}
# Each field's type, and whether it has an element for each arc (0) or state (1), or one more (2, 3).
_FIELDS: dict[str, tuple[Any, int | None]] = {
    **dict.fromkeys(("source", "target", "ilabel", "olabel", "word"), (_INT32, 0)),
    **dict.fromkeys(("graph_cost", "acoustic_cost"), (_FLOAT32, 0)),
    **dict.fromkeys(("final_graph_cost", "final_acoustic_cost"), (_FLOAT32, 1)),
    **dict.fromkeys(("strings", "final_strings"), (_INT32, None)),
    "string_offsets": (_INT64, 2),
    "final_string_offsets": (_INT64, 3),
}


def with_stored_types(lattice: AnyLattice) -> AnyLattice:
    """The same lattice in contiguous arrays of the documented types and lengths."""
    num_arcs, num_states = lattice.num_arcs, lattice.num_states
    lengths = (num_arcs, num_states, num_arcs + 1, num_states + 1)
    fields = []
    for name, value in vars(lattice).items():
        if name in _FIELDS:
            dtype, per = _FIELDS[name]
            if type(value) is not np.ndarray or value.dtype is not dtype or not value.flags.c_contiguous:
                value = np.ascontiguousarray(_CONVERTERS[dtype](value))
            if value.ndim != 1 or (per is not None and len(value) != lengths[per]):
                length = value.size if per is None else lengths[per]
                raise FormatError(f"the lattice's {name} has the shape {value.shape}, not ({length},)")
            fields.append(value)
    if not -1 <= lattice.start < num_states:
        raise FormatError(f"the lattice starts at state {lattice.start}, and has {num_states} states")
    stored: Any = type(lattice)(int(lattice.start), *fields)
    return stored
