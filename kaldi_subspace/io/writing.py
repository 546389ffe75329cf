"""Writes a table: an archive, an archive with its scp, or a file for each key."""

import logging
import os
from contextlib import ExitStack
from types import TracebackType
from typing import Any, Self

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.encoding import Encoder, encode_token
from kaldi_subspace.io.scripts import index_script
from kaldi_subspace.io.specifiers import WriteSpecifier
from kaldi_subspace.io.streams import Output, open_output

log = logging.getLogger(__name__)


class TableWriter:
    """`writer[key] = value`. Files appear when it is closed, and not at all if its block ends with an error."""

    _open = False

    def __init__(self, specifier: WriteSpecifier, kind: str | None, compress: str | None, allow_pipes: bool) -> None:
        self._specifier, self._allow_pipes = specifier, allow_pipes
        self._encoder = Encoder(kind, specifier.binary, compress)
        self._name = "standard output" if specifier.ark == "-" else os.fspath(specifier.ark or specifier.scp or "")
        self._owner = os.getpid()
        self._offset = 0
        self._failure: BaseException | None = None
        self._ark: Output | None = None
        self._scp: Output | None = None
        with ExitStack() as stack:
            if specifier.ark is None:
                self._places = index_script(self._name, allow_pipes)
                self._written: set[str] = set()
            else:
                if specifier.scp is not None:  # opened first, so that it appears after its archive
                    self._scp = stack.enter_context(open_output(specifier.scp, allow_pipes))
                self._ark = stack.enter_context(open_output(specifier.ark, allow_pipes))
            self._outputs = stack.pop_all()
        self._open = True

    def __setitem__(self, key: str, value: Any) -> None:
        if not self._open or os.getpid() != self._owner:
            state = "belongs to another process; give each worker its own" if self._open else "is closed"
            raise InputError(f"{self._name}: the table {state}")
        name = None
        try:
            name = encode_token(key)
            head, body = self._encoder.encode(value)
        except InputError as error:
            raise InputError(f"{self._name}: {f'{key}: ' if name else ''}{error}") from None
        if self._ark is None:
            self._write_own_file(key, head + body)
            return
        try:
            self._ark.write(name + b" " + head)
            self._ark.write(body)
            offset = self._offset + len(name) + 1
            self._offset = offset + len(head) + len(body)
            if self._scp is not None:
                self._scp.write(b"%s %s:%d\n" % (name, os.fsencode(self._name), offset))
            if self._specifier.flush:
                self._flush()
        except BaseException as error:  # part of an entry may be out: the table cannot be finished
            self._failure = error
            self._abandon(error)
            raise

    def _write_own_file(self, key: str, data: bytes) -> None:
        if key in self._written:
            raise InputError(f"{self._name}: the key {key} is written twice")
        if key in self._places:
            with open_output(self._places[key].filename, self._allow_pipes) as output:
                output.write(data)
            self._written.add(key)
        elif not self._specifier.permissive:
            raise InputError(f"{self._name}: has no line that says where to write {key}")

    def _flush(self) -> None:
        for output in (self._ark, self._scp):
            if output is not None:
                output.flush()

    def _abandon(self, error: BaseException) -> None:
        self._open = False
        self._outputs.__exit__(type(error), error, error.__traceback__)

    def close(self) -> None:
        """Finish the table. On return its files are whole and its commands have ended."""
        if self._failure is not None:
            raise InputError(f"{self._name}: was not written, since an earlier write failed")
        if self._open:
            self._open = False
            with self._outputs:
                self._flush()  # a full disk shows before either file takes its name

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: type | None, error: BaseException | None, traceback: TracebackType | None) -> None:
        if error is None:
            self.close()
        else:
            self._abandon(error)

    def __del__(self) -> None:
        if self._open and self._ark is not None and os.getpid() == self._owner:
            log.warning("%s: the table was never closed, so it is not written; use `with write_table(...)`", self._name)
