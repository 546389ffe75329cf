"""Single objects with no key, such as `final.mat`, or whatever an scp entry points at."""

import os
import re
from typing import Any

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.bytestream import FormatError, OpenFile, shown
from kaldi_subspace.io.decoding import Decoder, NotAnObject
from kaldi_subspace.io.encoding import Encoder
from kaldi_subspace.io.streams import (
    GZIP_MAGIC,
    Filename,
    is_command,
    name_of,
    open_bytes,
    open_file,
    open_output,
    reader_at,
    split_offset,
)

_MOST_OPEN_FILES = 16
_FIRST_READ = 1024  # bytes: enough for a header, since a matrix is then read straight into place
_ROW_OVERSHOOT = 3  # segment times are rounded, so Kaldi lets a row range run this far past the end
_RANGES = re.compile(r"(.+)\[([-0-9:, ]*)\]", re.DOTALL)
_RANGE = re.compile(r"([0-9]{1,10}):([0-9]{1,10})")
_KEYED = re.compile(rb"[^\0- \[]+[ \t]+(\0B|\[|\xd6\xfd|RIFF)")


def _select(value: Any, ranges: str) -> Any:
    """Kaldi's `[first:last]` or `[first:last,first:last]`: inclusive, and `:` for all."""
    parts = ranges.replace(" ", "").split(",")
    shape = getattr(value, "shape", ())
    if len(parts) > len(shape):
        raise FormatError(f"the range [{ranges}] needs a {'vector or a ' * (len(parts) == 1)}matrix")
    slices = []
    for part, size, overshoot in zip(parts, shape, (_ROW_OVERSHOOT, 0), strict=False):
        match = _RANGE.fullmatch(part)
        first, last = (int(match[1]), int(match[2])) if match else (0, size - 1)
        if part != ":" and not (match and first <= last < size + overshoot and first < size):
            size_text = " x ".join(map(str, shape))
            raise FormatError(f"the range [{ranges}] is not first:last, both included, within a size of {size_text}")
        slices.append(slice(first, last + 1))
    selection = value[tuple(slices)]
    return selection.copy() if isinstance(selection, np.ndarray) else selection


class ObjectReader:
    """Reads objects by their extended file names, keeping the last few archives open."""

    def __init__(self, decoder: Decoder, allow_pipes: bool) -> None:
        self._decoder, self._allow_pipes = decoder, allow_pipes
        self._files: dict[Filename, OpenFile] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_files": {}}

    def close(self) -> None:
        self._files = {}

    def read(self, rxfilename: Filename) -> Any:
        """Failures are `FormatError`s."""
        ranges = None
        if isinstance(rxfilename, str) and rxfilename.endswith("]") and (match := _RANGES.fullmatch(rxfilename)):
            rxfilename, ranges = match.groups()
        path, offset = split_offset(rxfilename)
        value = self._read_whole(rxfilename) if offset is None else self._read_at(path, offset)
        return value if ranges is None else _select(value, ranges)

    def _read_at(self, path: Filename, offset: int) -> Any:
        file = self._files.get(path)
        if file is None or offset >= file.status.st_size:
            if len(self._files) >= _MOST_OPEN_FILES:
                self.close()
            file = self._files[path] = open_file(path)
        reader = reader_at(file, offset)
        try:
            # Almost any byte could begin a line of text, but only after the space that ends a key.
            reader.fill(1, _FIRST_READ)
            if (
                offset
                and reader.buffer[:1] not in b"\0\xd6R"
                and os.pread(file.descriptor, 1, offset - 1) not in b" \t"
            ):
                raise NotAnObject
            return self._decoder.read(reader)
        except NotAnObject as error:
            if os.pread(file.descriptor, 2, 0) == GZIP_MAGIC:
                raise FormatError("an offset cannot point into a gzipped file; unpack it first") from None
            foreign = str(error).partition(": it is ")[2]
            cause = f"it is {foreign}" if foreign else "the archive may have been rewritten since the scp was"
            raise FormatError(f"no Kaldi object at that offset; {cause}") from None

    def _read_whole(self, rxfilename: Filename) -> Any:
        with open_bytes(rxfilename, self._allow_pipes) as reader:
            head = reader.peek(256)
            if not head:
                raise FormatError("the command wrote nothing" if is_command(rxfilename) else "is empty")
            if self._decoder.kind != "tokens" and _KEYED.match(head):
                raise FormatError("is an archive with keys, not a single object; name it as ark:FILE, or FILE:OFFSET")
            value = self._decoder.read(reader, alone=True)
            if reader.skip_space():
                raise FormatError(f"more follows the first object: {shown(reader.peek(25))}")
            return value


def read_object(rxfilename: Filename, kind: str | None = None, *, allow_pipes: bool = True) -> Any:
    """Read one object with no key.

    `rxfilename` is a file, `file:offset`, `-` or `command |`, with an optional `[rows,columns]` range. A `Path` is
    always a plain file. `kind` and `allow_pipes` are as for `read_table`.
    """
    try:
        return ObjectReader(Decoder(kind), allow_pipes).read(rxfilename)
    except FormatError as error:
        raise InputError(f"{name_of(rxfilename)}: {error}") from None


def write_object(
    wxfilename: Filename,
    value: Any,
    binary: bool = True,
    *,
    kind: str | None = None,
    compress: str | None = None,
    allow_pipes: bool = True,
) -> None:
    """Write one object with no key to a file, `-` or `| command`. The keywords are as for `write_table`."""
    try:
        parts = Encoder(kind, binary, compress).encode(value)
    except InputError as error:
        raise InputError(f"{os.fspath(wxfilename)}: {error}") from None
    with open_output(wxfilename, allow_pipes) as output:
        output.write(b"".join(parts))
