"""Writing the directories that the preparation stages make."""

import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.specifiers import WriteSpecifier
from kaldi_subspace.io.text import encode, read_keyed_lines, write_lines
from kaldi_subspace.io.writing import TableWriter
from kaldi_subspace.steps.running.work_dir import locked


@contextmanager
def claimed(directory: Path, command: str) -> Iterator[None]:
    """Hold a directory that is new, empty or an earlier output of `command`, so that nobody else's files are lost."""
    marker = directory / f".{command}"
    if (
        not marker.exists()
        and directory.is_dir()
        and any(not path.name.startswith(".") for path in directory.iterdir())
    ):
        raise InputError(f"{directory}: holds files that {command} did not make; name a new directory")
    with locked(directory):
        marker.touch()
        yield


def scp_name(path: Path) -> str:
    """How an scp names the file: absolutely, so that it can be read from anywhere."""
    name = os.path.abspath(path)
    if "\n" in name or "\r" in name:
        raise InputError(f"{name!r}: an scp cannot name a path with a line break in it")
    return name


def write_sorted(path: Path, table: Mapping[str, object]) -> None:
    """In the order of `LC_ALL=C sort`, which Kaldi's scripts require."""
    write_lines(path, [f"{key} {table[key]}".rstrip(" ") for key in sorted(table, key=encode)])


def write_speakers(data_dir: Path, utt2spk: Mapping[str, str], names: Iterable[str] = ("utt2spk", "spk2utt")) -> None:
    spk2utt: dict[str, list[str]] = {}
    for utt in sorted(utt2spk, key=encode):
        spk2utt.setdefault(utt2spk[utt], []).append(utt)
    tables = {"utt2spk": utt2spk, "spk2utt": {speaker: " ".join(utts) for speaker, utts in spk2utt.items()}}
    for name in names:
        write_sorted(data_dir / name, tables[name])


def write_archive(
    path: Path, matrices: Iterable[tuple[str, np.ndarray]], kind: str = "matrix", compress: bool = False
) -> dict[str, int]:
    """Returns each key's offset."""
    scp = path.with_name(f".{path.name}.scp")
    with TableWriter(WriteSpecifier(path, scp), kind, "CM" if compress else None, allow_pipes=False) as writer:
        for key, matrix in matrices:
            writer[key] = matrix
    offsets = {key: int(location.rpartition(":")[2]) for key, location in read_keyed_lines(scp).items()}
    scp.unlink()
    return offsets
