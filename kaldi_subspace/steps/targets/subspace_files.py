"""The file of senone subspaces: an uncompressed .npz archive, so that each senone loads by itself.

`header.json` holds the version, the number of pdfs and the options of the fit. Senone 7's arrays are `7/mean.npy` and
`7/components.npy`, or the parts of a CSR matrix: `7/data.npy`, `7/indices.npy` and `7/indptr.npy`.
Subspaces of features have another format name, and the header gives their shape too.
"""

import dataclasses
import json
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from kaldi_subspace.enhance.options import FeatureSubspaceOptions, SubspaceOptions
from kaldi_subspace.enhance.subspaces import LinearSubspace, SparseSubspace, Subspace
from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import atomic_write

VERSION = 1
_FORMAT = "kaldi_subspace senone subspaces"
_FEATURES_FORMAT = "kaldi_subspace senone subspaces of features"
_CSR_PARTS = ("data", "indices", "indptr")
_DAMAGE = (zipfile.BadZipFile, KeyError, ValueError, TypeError, EOFError, NotImplementedError)


class FeatureShape(NamedTuple):
    dim: int
    splice: int  # frames on each side
    rate: int | None  # of the audio, where that is known

    @property
    def width(self) -> int:
        return self.dim * (2 * self.splice + 1)


class SubspaceWriter:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive

    def write_header(self, num_pdfs: int, options: SubspaceOptions, features: FeatureShape | None = None) -> None:
        header = {"format": _FORMAT, "version": VERSION, "num_pdfs": num_pdfs, "options": dataclasses.asdict(options)}
        if features:
            header |= {"format": _FEATURES_FORMAT, "features": features._asdict()}
        self._archive.writestr(zipfile.ZipInfo("header.json"), json.dumps(header))

    def write(self, pdf: int, subspace: Subspace) -> None:
        if isinstance(subspace, LinearSubspace):
            arrays = {"mean": subspace.mean, "components": subspace.components}
        else:
            arrays = {part: getattr(subspace.atoms, part) for part in _CSR_PARTS}
        for name, array in arrays.items():
            with self._archive.open(f"{pdf}/{name}.npy", "w") as member:
                np.save(member, array, allow_pickle=False)


@contextmanager
def write_subspaces(path: Path) -> Iterator[SubspaceWriter]:
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        yield SubspaceWriter(archive)


class SubspaceFile(Mapping[int, Subspace]):
    """Maps each pdf that has a subspace to it. The first `cache_bytes` that are loaded stay in memory."""

    def __init__(self, path: Path | str, cache_bytes: int = 0) -> None:
        self.path = Path(path)
        self._cache: dict[int, Subspace] = {}
        self._cache_room = cache_bytes
        self._file = self.path.open("rb")
        try:
            self._read_header()
        except BaseException as error:
            self._file.close()
            if isinstance(error, _DAMAGE):
                raise InputError(f"{path}: not a file written by fit-subspaces, or cut short") from None
            raise

    def _read_header(self) -> None:
        self._archive = zipfile.ZipFile(self._file)
        header = json.loads(self._archive.read("header.json"))
        if header["format"] not in (_FORMAT, _FEATURES_FORMAT):
            raise ValueError
        if header["version"] > VERSION:
            raise InputError(
                f"{self.path}: subspaces of version {header['version']}, but this release reads up to {VERSION}: "
                "upgrade kaldi_subspace"
            )
        self.num_pdfs = int(header["num_pdfs"])
        self.features = FeatureShape(**header["features"]) if header["format"] == _FEATURES_FORMAT else None
        self._width = int(self.features.width) if self.features else self.num_pdfs
        self.options = SubspaceOptions(**header["options"])
        self._pdfs = dict.fromkeys(int(name.split("/")[0]) for name in self._archive.namelist() if "/" in name)

    def of_features(self) -> FeatureShape:
        if self.features is None:
            raise InputError(
                f"{self.path}: holds subspaces of posteriors; fit-feature-subspaces makes those of features"
            )
        return self.features

    def check_of_posteriors(self) -> None:
        if self.features:
            raise InputError(f"{self.path}: holds subspaces of features; fit-subspaces makes those of posteriors")

    def __enter__(self) -> "SubspaceFile":
        return self

    def __exit__(self, *exception: object) -> None:
        self._file.close()

    def __len__(self) -> int:
        return len(self._pdfs)

    def __iter__(self) -> Iterator[int]:
        return iter(self._pdfs)

    def __getitem__(self, pdf: int) -> Subspace:
        if pdf in self._cache:
            return self._cache[pdf]
        if pdf not in self._pdfs:
            raise KeyError(pdf)
        try:
            subspace = self._load(pdf)
        except _DAMAGE as error:
            raise InputError(f"{self.path}: the subspace of pdf {pdf} is damaged: {error}") from None
        if subspace.nbytes <= self._cache_room:
            self._cache[pdf] = subspace
            self._cache_room -= subspace.nbytes
        return subspace

    def _array(self, pdf: int, name: str) -> np.ndarray:
        with self._archive.open(f"{pdf}/{name}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
        if not np.isfinite(array).all():
            raise ValueError(f"its {name} is not finite")
        return array

    def _load(self, pdf: int) -> Subspace:
        if self.options.method == "pca":
            mean, components = self._array(pdf, "mean"), self._array(pdf, "components")
            if not mean.shape == components.shape[1:] == (self._width,):
                raise ValueError(f"its dimension is not {self._width}")
            return LinearSubspace(mean, components)
        data, indices, indptr = (self._array(pdf, part) for part in _CSR_PARTS)
        atoms = csr_array((data, indices, indptr), shape=(len(indptr) - 1, self._width))
        atoms.check_format()
        return SparseSubspace(atoms)

    def describe(self) -> dict[str, Any]:
        sizes, options = {"pdfs": self.num_pdfs, "subspaces": len(self)}, dataclasses.asdict(self.options)
        if self.features is None:
            return {"format": _FORMAT, **sizes, **options}
        used = {name: value for name, value in options.items() if hasattr(FeatureSubspaceOptions, name)}
        return {"format": _FEATURES_FORMAT, **sizes, **self.features._asdict(), **used}
