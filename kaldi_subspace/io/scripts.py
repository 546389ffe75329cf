"""Scp files: on each line, a key and where its object is."""

import logging
import os
from collections.abc import Generator, Iterable, Iterator
from typing import Any, NamedTuple

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.bytestream import FormatError
from kaldi_subspace.io.objects import ObjectReader
from kaldi_subspace.io.streams import Filename, name_of
from kaldi_subspace.io.text import encode, numbered_lines, split_fields

log = logging.getLogger(__name__)


class Entry(NamedTuple):
    key: str
    location: str
    line: int = 0  # 0 if unknown

    @property
    def filename(self) -> str:
        """The location's bytes, as this process's locale names them."""
        return self.location if self.location.isascii() else os.fsdecode(encode(self.location))


def parse_script(rxfilename: Filename, allow_pipes: bool) -> Iterator[Entry]:
    for number, line in numbered_lines(rxfilename, allow_pipes):
        fields = split_fields(line, 1)
        if len(fields) < 2 or fields[1] == "[":
            hint = "; a text archive is read with ark:" * (len(fields) == 2)
            place = f"{name_of(rxfilename)}, line {number}"
            raise InputError(f"{place}: expected a key and where its object is, not {line[:80]!r}{hint}")
        yield Entry(fields[0], fields[1], number)


def index_script(rxfilename: Filename, allow_pipes: bool) -> dict[str, Entry]:
    entries: dict[str, Entry] = {}
    for entry in parse_script(rxfilename, allow_pipes):
        if entries.setdefault(entry.key, entry) is not entry:
            raise InputError(f"{name_of(rxfilename)}, line {entry.line}: the key {entry.key} appears twice")
    return entries


def read_entry(objects: ObjectReader, entry: Entry, source: str, permissive: bool = False) -> Any:
    """The entry's object. If it cannot be read and `permissive` is set, None and a warning."""
    try:
        return objects.read(entry.filename)
    except FormatError as error:
        place = f"{source}, line {entry.line}" if entry.line else source
        message = f"{place}: {entry.key} {entry.location[:400]}: {error}"
        if not permissive:
            raise InputError(message) from None
        log.warning("%s; skipped, since the option p is set", message)
        return None


def read_script(
    objects: ObjectReader, entries: Iterable[Entry], source: str, permissive: bool = False
) -> Generator[tuple[str, Any], None, None]:
    try:
        for entry in entries:
            if (value := read_entry(objects, entry, source, permissive)) is not None:
                yield entry.key, value
    finally:
        objects.close()
