"""Tables that are looked up by key. They can be shared by threads, inherited by a fork and pickled for a spawn."""

import os
import tempfile
import threading
from abc import abstractmethod
from collections.abc import Generator, Iterator, Mapping
from typing import Any, Self

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.archives import read_archive, walk_archive
from kaldi_subspace.io.atomic import cannot_write
from kaldi_subspace.io.bytestream import ByteReader, FileReader, FormatError, OpenFile
from kaldi_subspace.io.decoding import Decoder
from kaldi_subspace.io.objects import ObjectReader
from kaldi_subspace.io.scripts import index_script, log, read_entry
from kaldi_subspace.io.specifiers import ReadSpecifier
from kaldi_subspace.io.streams import is_command, name_of, open_input
from kaldi_subspace.io.text import encode


class MissingKey(InputError, KeyError):
    __str__ = InputError.__str__  # KeyError would quote the message


class Table(Mapping[str, Any]):
    """A read-only mapping in the table's order. Each look-up reads the value afresh."""

    def __init__(self, specifier: ReadSpecifier, kind: str | None, allow_pipes: bool) -> None:
        self._specifier, self._allow_pipes = specifier, allow_pipes
        self._decoder = Decoder(kind)
        self._name = name_of(specifier.rxfilename)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<table {self._name}>"

    @abstractmethod
    def close(self) -> None:
        """Release files and pipes. A later look-up opens them again."""

    def _missing(self, key: object) -> MissingKey:
        return MissingKey(f"{self._name}: has no entry for {key}")

    def _check_can_reopen(self) -> None:
        if self._specifier.rxfilename == "-":
            raise InputError(f"{self._name}: can be read only once, and by one process")


class ScriptTable(Table):
    def __init__(self, specifier: ReadSpecifier, kind: str | None, allow_pipes: bool) -> None:
        super().__init__(specifier, kind, allow_pipes)
        self._entries = index_script(specifier.rxfilename, allow_pipes)
        self._objects = ObjectReader(self._decoder, allow_pipes)
        self._readable: dict[str, bool] = {}  # with the option p, an entry that cannot be read is absent

    def close(self) -> None:
        self._objects.close()

    def __getitem__(self, key: str) -> Any:
        entry = self._entries.get(key)
        if entry is None or not self._readable.get(key, True):
            raise self._missing(key)
        value = read_entry(self._objects, entry, self._name, self._specifier.permissive)
        if self._specifier.permissive:
            self._readable[key] = value is not None
        if value is None:
            raise self._missing(key)
        return value

    def __contains__(self, key: Any) -> bool:
        if not self._specifier.permissive:
            return key in self._entries
        return self._readable[key] if key in self._readable else self.get(key) is not None

    def __iter__(self) -> Iterator[str]:
        return filter(self.__contains__, self._entries)

    def __len__(self) -> int:
        return sum(1 for _ in self) if self._specifier.permissive else len(self._entries)


class ArchiveTable(Table):
    """Holds only offsets. A pipe or a gzipped file is first copied to a temporary file with no name."""

    def __init__(self, specifier: ReadSpecifier, kind: str | None, allow_pipes: bool) -> None:
        super().__init__(specifier, kind, allow_pipes)
        self._offsets: dict[str, int] = {}
        self._version: tuple[int, ...] = ()
        self._file: OpenFile | None = self._open()

    def __getstate__(self) -> dict[str, Any]:
        self._check_can_reopen()
        return vars(self) | {"_file": None}

    def close(self) -> None:
        self._file = None

    def _spool(self, reader: ByteReader) -> FileReader:
        try:
            with tempfile.TemporaryFile() as copy:
                try:
                    while piece := reader.some(1 << 20):
                        copy.write(piece)
                except FormatError as error:
                    if not self._specifier.permissive:
                        raise
                    log.warning("%s: %s; the rest is skipped, since the option p is set", self._name, error)
                copy.flush()
                return FileReader(OpenFile(os.dup(copy.fileno())))
        except OSError as error:
            raise cannot_write(f"{self._name}: its temporary copy in {tempfile.gettempdir()}", error) from None

    def _open(self) -> OpenFile:
        with open_input(self._specifier.rxfilename, self._allow_pipes) as source:
            reader = source if isinstance(source, FileReader) else self._spool(source)
            status = reader.file.status
            version = status.st_ino, status.st_size, status.st_mtime_ns
            if version != self._version:
                self._offsets, self._version = self._index(reader), version
            return reader.file

    def _index(self, reader: FileReader) -> dict[str, int]:
        def skip(_: ByteReader) -> int:
            offset = reader.offset
            self._decoder.skip(reader)
            return offset

        offsets: dict[str, int] = {}
        for key, offset in walk_archive(reader, self._specifier, skip):
            if offsets.setdefault(key, offset) != offset:
                raise InputError(f"{self._name}: the key {key} appears twice")
        return offsets

    def __getitem__(self, key: str) -> Any:
        file = self._file
        if file is None:
            self._check_can_reopen()
            file = self._file = self._open()
        if key not in self._offsets:
            raise self._missing(key)
        try:
            return self._decoder.read(FileReader(file, self._offsets[key]))
        except FormatError as error:
            raise InputError(f"{self._name}: {key}: {error}") from None

    def __contains__(self, key: object) -> bool:
        return key in self._offsets

    def __iter__(self) -> Iterator[str]:
        return iter(self._offsets)

    def __len__(self) -> int:
        return len(self._offsets)


class SortedStreamTable(Table):
    """`ark,s,cs:` on a pipe: reads only as far as the key asked for, and keeps one entry. Both orders are checked."""

    def __init__(self, specifier: ReadSpecifier, kind: str | None, allow_pipes: bool) -> None:
        super().__init__(specifier, kind, allow_pipes)
        self._started = False
        self._reset()

    def _reset(self) -> None:
        self._entries: Generator[tuple[str, Any], None, None] | None = None
        self._current: tuple[str, Any] | None = ("", None)  # None after the last entry
        self._asked = ""
        self._failure: InputError | None = None
        self._owner = os.getpid()
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        self._check_can_reopen()
        return vars(self) | {"_entries": None, "_current": None, "_failure": None, "_lock": None, "_owner": None}

    def close(self) -> None:
        if self._entries is not None:
            self._entries.close()
        self._reset()

    def _advance_to(self, key: str) -> None:
        if self._entries is None:
            if self._started:
                self._check_can_reopen()
            self._entries, self._started = read_archive(self._specifier, self._decoder, self._allow_pipes), True
        while self._current is not None and encode(previous := self._current[0]) < encode(key):
            self._current = next(self._entries, None)
            if self._current is not None and encode(self._current[0]) <= encode(previous):
                order = f"{self._current[0]} follows {previous}"
                raise InputError(f"{self._name}: {order}, but the option s says that the keys are sorted and unique")

    def __getitem__(self, key: str) -> Any:
        if self._owner != os.getpid():  # a worker runs the command for itself
            self._started = True
            self.close()
        if not key or not isinstance(key, str):
            raise self._missing(key)
        with self._lock:
            if encode(key) < encode(self._asked):
                order = f"{key} is asked for after {self._asked}"
                raise InputError(f"{self._name}: {order}, but the option cs says that look-ups are in sorted order")
            self._asked = key
            if self._failure:  # what follows a failure is unknown, not absent
                raise self._failure
            try:
                self._advance_to(key)
            except InputError as error:
                self._failure = error
                raise
            if self._current is None or self._current[0] != key:
                raise self._missing(key)
            return self._current[1]

    def __bool__(self) -> bool:
        return True

    def __iter__(self) -> Iterator[str]:
        raise TypeError("a pipe opened with s,cs cannot list its keys; use read_table, or drop the options")

    def __len__(self) -> int:
        return len(list(iter(self)))


def table_for(specifier: ReadSpecifier, kind: str | None, allow_pipes: bool) -> Table:
    if specifier.is_scp:
        return ScriptTable(specifier, kind, allow_pipes)
    stream = is_command(specifier.rxfilename) or specifier.rxfilename == "-"
    return (SortedStreamTable if stream and specifier.in_order else ArchiveTable)(specifier, kind, allow_pipes)
