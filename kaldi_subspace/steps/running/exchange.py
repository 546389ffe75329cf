"""Files that carry values between the processes of one stage: tasks, statistics and checkpoints.

A file is one line of JSON, then its arrays in `.npy` form. Only this package's dataclasses are rebuilt from it.
"""

import dataclasses
import json
from collections.abc import Iterable, Iterator
from importlib import import_module
from pathlib import Path
from typing import IO, Any

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import atomic_write
from kaldi_subspace.io.npy import write_npy

VERSION = 1


def name_of(definition: Any) -> str:
    return f"{definition.__module__}:{definition.__qualname__}"


def resolve(name: str) -> Any:
    """The class or function called `module:name`, which must be one of ours."""
    module, _, attribute = name.partition(":")
    if module.startswith("kaldi_subspace."):
        found = getattr(import_module(module), attribute, None)
        if getattr(found, "__module__", None) == module:
            return found
    raise InputError(f"{name} is no part of this version of kaldi_subspace")


def encode(value: Any, arrays: list[np.ndarray]) -> Any:
    """`value` as JSON, with its arrays moved to `arrays`."""
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, Path):
        return {"path": str(value)}
    if isinstance(value, tuple):
        return {"tuple": [encode(item, arrays) for item in value]}
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    if isinstance(value, dict):
        return {"dict": [[encode(key, arrays), encode(item, arrays)] for key, item in value.items()]}
    if dataclasses.is_dataclass(value):
        fields = {field.name: encode(getattr(value, field.name), arrays) for field in dataclasses.fields(value)}
        return {"class": name_of(type(value)), "fields": fields}
    return value


def _decode(node: Any, arrays: list[np.ndarray]) -> Any:
    match node:
        case list():
            return [_decode(item, arrays) for item in node]
        case {"array": index}:
            return arrays[index]
        case {"path": text}:
            return Path(text)
        case {"tuple": items}:
            return tuple(_decode(items, arrays))
        case {"dict": pairs}:
            return dict(_decode(pairs, arrays))
        case {"class": name, "fields": fields} if dataclasses.is_dataclass(resolve(name)):
            return resolve(name)(**{key: _decode(item, arrays) for key, item in fields.items()})
    return node


def save(path: Path, value: Any) -> None:
    save_each(path, [value])


def save_each(path: Path, values: Iterable[Any]) -> None:
    """One after another, with only one in memory at a time."""
    with atomic_write(path) as stream:
        for value in values:
            arrays: list[np.ndarray] = []
            header = {"version": VERSION, "value": encode(value, arrays), "arrays": len(arrays)}
            stream.write(json.dumps(header).encode() + b"\n")
            for array in arrays:
                write_npy(stream, array)


def load(path: Path) -> Any:
    with path.open("rb") as stream:
        return _read(stream, path)


def load_each(path: Path) -> Iterator[Any]:
    with path.open("rb") as stream:
        while stream.peek(1):
            yield _read(stream, path)


def _read(stream: IO[bytes], path: Path) -> Any:
    try:
        header = json.loads(stream.readline())
        if header["version"] != VERSION:
            raise InputError(f"{path}: has format version {header['version']}, but this program reads {VERSION}")
        arrays = [np.lib.format.read_array(stream, allow_pickle=False) for _ in range(header["arrays"])]
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path}: is damaged ({error}); remove it and run the command again") from None
    return _decode(header["value"], arrays)
