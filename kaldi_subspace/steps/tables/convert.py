"""Kaldi tables to numpy files and back, one entry at a time."""

import itertools
import logging
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.bytestream import FormatError
from kaldi_subspace.io.npy_folder import read_npy_folder, write_npy_folder
from kaldi_subspace.io.npz import read_npz, write_npz
from kaldi_subspace.io.records import from_array, to_array
from kaldi_subspace.io.tables import read_table, write_table

log = logging.getLogger(__name__)

_KALDI_DTYPES = ("float32", "float64", "int32")


def _unique(entries: Iterable[tuple[str, Any]], source: object, seen: set[str]) -> Iterator[tuple[str, Any]]:
    for key, value in entries:
        if key in seen:
            raise InputError(f"{source}: the key {key} appears twice, and a numpy file has one array for each key")
        seen.add(key)
        yield key, value


def _report(count: int, target: object) -> None:
    log.log(logging.INFO if count else logging.WARNING, "wrote %d entries to %s", count, target)


def ark_to_npz(rspecifier: str, target: Path, kind: str | None = None, deflate: bool = False) -> None:
    """`target` is a file if its name ends in `.npz`, and otherwise a folder of `.npy` files."""
    is_npz = target.suffix.lower() == ".npz"
    if not is_npz and (deflate or str(target) == "-" or target.suffix == ".npy"):
        raise InputError(f"{target}: expected FILE.npz" + ("" if deflate else ", or a folder for the .npy files"))
    seen: set[str] = set()
    entries = _unique(read_table(rspecifier, kind), rspecifier, seen)

    def arrays() -> Iterator[tuple[str, np.ndarray]]:
        for key, value in entries:
            try:
                yield key, to_array(value, kind)
            except FormatError as error:
                raise InputError(f"{rspecifier}: {key}: {error}") from None

    if is_npz:
        write_npz(target, arrays(), deflate)
    else:
        write_npy_folder(target, arrays())
    _report(len(seen), target)


def npz_to_ark(source: Path, wspecifier: str, kind: str | None = None, compress: str | None = None) -> None:
    """`source` is an `.npz` file or a folder of `.npy` files."""
    seen: set[str] = set()
    converted: set[str] = set()

    def values() -> Iterator[tuple[str, Any, str | None]]:
        for key, array in _unique(read_npy_folder(source) if source.is_dir() else read_npz(source), source, seen):
            if array.dtype.kind in "biuf" and array.dtype.name not in _KALDI_DTYPES:
                converted.add(array.dtype.name)
            try:
                yield key, *from_array(array)
            except FormatError as error:
                raise InputError(f"{source}: {key}: {error}") from None

    entries = values()
    first = list(itertools.islice(entries, 1))
    # Lists, pairs and words do not show their kind once they are values. Sparse matrices may mix with dense ones.
    if kind is None and first and first[0][2] != "sparse-matrix":
        kind = first[0][2]
    with write_table(wspecifier, kind, compress=compress) as writer:
        for key, value, _ in itertools.chain(first, entries):
            writer[key] = value
    if converted:
        log.info("Kaldi has only %s: converted %s", ", ".join(_KALDI_DTYPES), ", ".join(sorted(converted)))
    _report(len(seen), wspecifier)
