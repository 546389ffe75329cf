"""Checks a lattice that a user made, before it is written."""

from typing import Any, TypeVar

import numpy as np

from kaldi_subspace.io.bytestream import FormatError
from kaldi_subspace.io.lattice import CompactLattice, Lattice
from kaldi_subspace.io.numerals import as_array, as_float32, as_int32

AnyLattice = TypeVar("AnyLattice", bound=Lattice | CompactLattice)


def _as_int64(value: Any) -> np.ndarray:
    array = as_array(value)
    if array.dtype.kind not in "iu":
        raise FormatError(f"a lattice's offsets are integers, not {array.dtype} values")
    return array.astype(np.int64)


_CONVERTERS = {np.int32: as_int32, np.float32: as_float32, np.int64: _as_int64}
# Each field's type, and whether it has an element for each arc (0) or state (1), or one more (2, 3).
_FIELDS: dict[str, tuple[Any, int | None]] = {
    **dict.fromkeys(("source", "target", "ilabel", "olabel", "word"), (np.int32, 0)),
    **dict.fromkeys(("graph_cost", "acoustic_cost"), (np.float32, 0)),
    **dict.fromkeys(("final_graph_cost", "final_acoustic_cost"), (np.float32, 1)),
    **dict.fromkeys(("strings", "final_strings"), (np.int32, None)),
    "string_offsets": (np.int64, 2),
    "final_string_offsets": (np.int64, 3),
}


def with_stored_types(lattice: AnyLattice) -> AnyLattice:
    """The same lattice in contiguous arrays of the documented types and lengths."""
    num_arcs, num_states = lattice.num_arcs, lattice.num_states
    lengths = (num_arcs, num_states, num_arcs + 1, num_states + 1)
    fields = {}
    for name, value in vars(lattice).items():
        if name in _FIELDS:
            dtype, per = _FIELDS[name]
            if type(value) is not np.ndarray or value.dtype != dtype or not value.flags.c_contiguous:
                value = np.ascontiguousarray(_CONVERTERS[dtype](value))
            length = value.size if per is None else lengths[per]
            if value.shape != (length,):
                raise FormatError(f"the lattice's {name} has the shape {value.shape}, not ({length},)")
            fields[name] = value
    if not -1 <= lattice.start < num_states:
        raise FormatError(f"the lattice starts at state {lattice.start}, and has {num_states} states")
    stored: Any = type(lattice)(int(lattice.start), **fields)
    return stored
