"""A table as a folder with a `.npy` file for each key. An index keeps the order, and keys that no file name can."""

import json
import os
import re
import shutil
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from urllib.parse import quote

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import cannot_write, temporary_beside
from kaldi_subspace.io.npy import check_key, read_npy, write_npy
from kaldi_subspace.io.streams import name_of, open_input
from kaldi_subspace.io.text import decode, encode, read_lines

INDEX = "kaldi_keys.json"
VERSION = 1
_UNSAFE = re.compile('^[.]|[/\\\\:*?"<>|%\udc80-\udcff]')
_LONGEST_STEM = 200  # bytes


def _file_name(key: str, taken: set[str]) -> str:
    """The key itself where that is safe, and distinct even on a disk that ignores case."""
    stem = _UNSAFE.sub(lambda match: "%2E" if match[0] == "." else quote(encode(match[0]), safe=""), key)
    name = stem = stem.encode()[:_LONGEST_STEM].decode(errors="ignore")
    count = len(taken)
    while (folded := unicodedata.normalize("NFC", name).casefold()) in taken:
        name, count = f"{stem}~{count}", count + 1
    taken.add(folded)
    return f"{name}.npy"


def _on_disk(folder: Path, name: str) -> Path:
    return folder / os.fsdecode(encode(name))


def write_npy_folder(folder: Path, arrays: Iterable[tuple[str, np.ndarray]]) -> None:
    """The folder appears whole or not at all. It must be new or empty, since no file of the user's may be lost."""
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: exists and is not an empty folder; remove it, or choose another name")
    target = folder.resolve()
    unfinished = temporary_beside(target)
    try:
        unfinished.mkdir()
        names: dict[str, str] = {}
        taken: set[str] = set()
        for key, array in arrays:
            names[key] = _file_name(key, taken)
            with _on_disk(unfinished, names[key]).open("wb") as file:
                write_npy(file, array)
        with (unfinished / INDEX).open("w", encoding="ascii") as index:
            json.dump({"version": VERSION, "files": names}, index, indent=0)
        os.replace(unfinished, target)
    except OSError as error:
        raise cannot_write(folder, error) from None
    finally:
        shutil.rmtree(unfinished, ignore_errors=True)


def _read_index(path: Path) -> dict[str, str]:
    try:
        index = json.loads("".join(read_lines(path)))
        if index["version"] > VERSION:
            raise InputError(f"{path}: has format version {index['version']}; this program reads up to {VERSION}")
        if all(isinstance(name, str) for name in index["files"].values()):
            return index["files"]
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError):
        pass
    raise InputError(f"{path}: is damaged; without it, the keys are the files' names")


def read_npy_folder(folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    """The indexed files in their order, then any others in Kaldi's sorted order, keyed by their names."""
    entries = sorted(os.listdir(os.fsencode(folder)))
    present = dict.fromkeys(decode(name) for name in entries if name.endswith(b".npy") and not name.startswith(b"._"))
    indexed = _read_index(folder / INDEX) if (folder / INDEX).exists() else None
    if not present and indexed is None:
        raise InputError(f"{folder}: holds no .npy files")
    files = list((indexed or {}).items())
    for key, name in files:
        check_key(key, folder)
        if name not in present:
            raise InputError(f"{folder}: {key}: {name_of(name)} is missing, though {INDEX} lists it")
    listed = {name for _, name in files}
    files += sorted(((name[:-4], name) for name in present if name not in listed), key=lambda file: encode(file[0]))
    for key, name in files:
        with open_input(_on_disk(folder, name)) as reader:
            array = read_npy(reader)
        yield key, array
