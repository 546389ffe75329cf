"""Any table value as one numpy array, with no pickle.

Matrices, vectors, numbers and words are plain arrays. Every other value is a record, an array of no dimensions whose
fields are its parts, as in `record["weights"]`, with the fields `type` and `version`.
"""

import dataclasses
from typing import Any

import numpy as np

from kaldi_subspace.io.bytestream import FormatError
from kaldi_subspace.io.lattice import CompactLattice, Lattice
from kaldi_subspace.io.numerals import lengths_of, offsets_of
from kaldi_subspace.io.posterior import Posterior
from kaldi_subspace.io.sparse_matrices import assemble
from kaldi_subspace.io.wave import Wave

VERSION = 1


def _field_names(cls: type) -> dict[str, int]:
    return {field.name: 0 if field.name == "start" else 1 for field in dataclasses.fields(cls)}


# Each type's kind of table, and its fields with their numbers of dimensions (None where the writer checks that).
_TYPES: dict[str, tuple[str, dict[str, Any]]] = {
    "Posterior": ("posterior", _field_names(Posterior)),
    "Lattice": ("lattice", _field_names(Lattice)),
    "CompactLattice": ("lattice", _field_names(CompactLattice)),
    "Wave": ("wave", {"sample_rate": 0, "samples": None}),
    "SparseMatrix": ("sparse-matrix", {"indptr": 1, "indices": 1, "data": 1, "columns": 0}),
    "IntVectorList": ("int-vector-list", {"offsets": 1, "values": 1}),
    "IntPairs": ("int-pairs", {"pairs": 2}),
}
_REAL_FIELDS = ("cost", "weights", "data", "samples")


def _record(type_name: str, *values: Any) -> np.ndarray:
    fields = {"type": type_name, "version": VERSION, **dict(zip(_TYPES[type_name][1], values, strict=True))}
    arrays = {name: np.asarray(value) for name, value in fields.items()}
    if sum(array.nbytes for array in arrays.values()) >= 2**31:
        raise FormatError("numpy cannot hold a record of 2 GiB or more")
    record = np.zeros((), [(name, array.dtype, array.shape) for name, array in arrays.items()])
    for name, array in arrays.items():
        record[name] = array
    return record


def to_array(value: Any, kind: str | None) -> np.ndarray:
    """From a value that was read from a table of this kind."""
    if isinstance(value, np.ndarray):
        return _record("IntPairs", value) if value.ndim == 2 and value.dtype == np.int32 else value
    if isinstance(value, int | float):
        return np.array(value, np.int32 if isinstance(value, int) else np.float64)
    if kind == "tokens":
        return np.array(value, str)
    if isinstance(value, list):
        offsets = offsets_of([len(vector) for vector in value])
        return _record("IntVectorList", offsets, np.concatenate([np.empty(0, np.int32), *value]))
    if isinstance(value, Posterior | Lattice | CompactLattice | Wave):
        name = type(value).__name__
        return _record(name, *(getattr(value, field) for field in _TYPES[name][1]))
    return _record("SparseMatrix", value.indptr, value.indices, value.data, value.shape[1])


def _checked_fields(record: np.ndarray) -> tuple[str, list[Any]]:
    names = record.dtype.names or ()
    if record.ndim or not {"type", "version"} <= set(names) or record.dtype["version"].kind != "i":
        raise FormatError("Kaldi has no type for this structured array")
    if record["version"] > VERSION:
        raise FormatError(f"the record has format version {record['version']}; this program reads up to {VERSION}")
    type_name = str(record["type"])
    if type_name not in _TYPES:
        raise FormatError(f"Kaldi has no type called {type_name[:40]!r}")
    fields = []
    for name, ndim in _TYPES[type_name][1].items():
        numbers = "iuf" if name.endswith(_REAL_FIELDS) else "iu"
        if name not in names or record[name].dtype.kind not in numbers or ndim not in (None, record[name].ndim):
            raise FormatError(f"the {type_name} record's field {name} is missing or of the wrong type")
        fields.append(int(record[name]) if ndim == 0 else record[name].copy())
    return type_name, fields


def from_array(array: np.ndarray) -> tuple[Any, str | None]:
    """The value to write, and its kind where the array says more than the value would."""
    if array.dtype.kind == "U" and array.ndim == 1:
        return array.tolist(), "tokens"
    if array.dtype.names is None:
        return array, None
    type_name, fields = _checked_fields(array)
    value: Any
    if type_name == "IntPairs":
        value = fields[0]
    elif type_name == "IntVectorList":
        offsets, values = fields
        value = np.split(values, offsets[1:-1].tolist()) if len(lengths_of(offsets, len(values), "offsets")) else []
    elif type_name == "SparseMatrix":
        indptr, indices, data, columns = fields
        if len(indices) != len(data):
            raise FormatError(f"the sparse matrix has {len(indices)} indices and {len(data)} values")
        offsets = offsets_of(lengths_of(indptr, len(indices), "indptr"))
        value = assemble(Posterior(offsets, indices, data.astype(np.float32)), {columns})
    else:
        classes: dict[str, Any] = {cls.__name__: cls for cls in (Posterior, Lattice, CompactLattice, Wave)}
        value = classes[type_name](*fields)
    return value, _TYPES[type_name][0]
