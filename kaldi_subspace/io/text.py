"""Text files as people save them.

Text is UTF-8 whatever the locale. Other bytes survive as lone surrogates and are written back unchanged, so that
files in one legacy encoding match each other.
"""

import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import atomic_write
from kaldi_subspace.io.bytestream import FormatError
from kaldi_subspace.io.streams import Filename, name_of, open_input

# Kaldi splits on these alone. A no-break or ideographic space is part of a word.
_SPACE = " \t\r\n\f\v"
_SPACES = re.compile(f"[{_SPACE}]+")


def decode(data: bytes | bytearray) -> str:
    return data.decode("utf-8", "surrogateescape")


def encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def split_fields(line: str, maxsplit: int = 0) -> list[str]:
    """Split on ASCII white space only."""
    if line.isascii() and line.isprintable():
        return line.rstrip().split(None, maxsplit or -1)
    line = line.strip(_SPACE)
    return _SPACES.split(line, maxsplit=maxsplit) if line else []


def numbered_lines(rxfilename: Filename, allow_pipes: bool = True) -> Iterator[tuple[int, str]]:
    """Each line that is not blank, trimmed, with its number from 1."""
    with open_input(rxfilename, allow_pipes) as reader:
        if b"\0" in reader.peek(4096):  # before a large archive is read whole
            raise FormatError("is a binary file, and text is needed here")
        data = reader.rest()
        if b"\0" in data:
            raise FormatError("holds zero bytes: it is damaged, or mixes UTF-16 with another encoding")
    for number, raw in enumerate(data.splitlines(), 1):
        # Concatenated files keep their byte-order marks.
        if line := decode(raw).lstrip("\ufeff").strip(_SPACE):
            yield number, line


def read_lines(path: str | os.PathLike[str]) -> list[str]:
    """The trimmed lines of a file, without the blank ones."""
    return [line for _, line in numbered_lines(Path(path))]


def read_keyed_lines(rxfilename: Filename, value_name: str | None = None, allow_pipes: bool = True) -> dict[str, str]:
    """Each line's unique first field and the rest, in order. If `value_name` is given, the rest must exist."""
    table: dict[str, str] = {}
    for number, line in numbered_lines(rxfilename, allow_pipes):
        key, *rest = split_fields(line, 1)
        if key in table:
            raise InputError(f"{name_of(rxfilename)}, line {number}: the key {key} appears twice")
        if value_name and not rest:
            raise InputError(
                f"{name_of(rxfilename)}, line {number}: expected a key and {value_name}, not {line[:80]!r}"
            )
        table[key] = rest[0] if rest else ""
    return table


def write_lines(path: str | os.PathLike[str], lines: Iterable[str]) -> None:
    with atomic_write(path, "w") as file:
        file.writelines(f"{line}\n" for line in lines)
