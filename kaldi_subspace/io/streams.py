"""Opens Kaldi's extended file names: a file, `file:offset`, `-`, `command |` and `| command`.

A `str` is such a name. A `Path` is always a plain file. Gzip and UTF-16 are undone on the way in.
"""

import codecs
import gzip
import os
import re
import stat
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, Protocol

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import atomic_write, cannot_write
from kaldi_subspace.io.bytestream import ByteReader, CutShort, FileReader, FormatError, OpenFile
from kaldi_subspace.io.pipes import InputPipe, OutputPipe

Filename = str | os.PathLike[str]

GZIP_MAGIC = b"\x1f\x8b"
_OFFSET = re.compile(r"(.+):([0-9]{1,18})", re.DOTALL)
_TABLE_PREFIX = re.compile(r"(\w{1,3},)*(ark|scp)(,\w{1,3})*:")


def name_of(filename: Filename) -> str:
    """How messages refer to an input."""
    return "standard input" if filename in ("-", "") else os.fspath(filename).replace("\n", " ")


def is_command(rxfilename: Filename) -> bool:
    return isinstance(rxfilename, str) and rxfilename.rstrip().endswith("|")


def split_offset(rxfilename: Filename) -> tuple[Filename, int | None]:
    if isinstance(rxfilename, str) and (match := _OFFSET.fullmatch(rxfilename)):
        return match[1], int(match[2])
    return rxfilename, None


def open_file(path: Filename) -> OpenFile:
    try:
        file = OpenFile(os.open(path, os.O_RDONLY))
    except FileNotFoundError:
        if isinstance(path, str) and _TABLE_PREFIX.match(path):
            raise FormatError("this names a table, and a single file is needed here") from None
        where = "" if os.path.isabs(path) else f" (the working directory is {os.getcwd()})"
        raise FormatError(f"no such file{where}") from None
    except (OSError, ValueError) as error:
        raise FormatError(f"cannot read: {getattr(error, 'strerror', error)}") from None
    if stat.S_ISDIR(file.status.st_mode):
        raise FormatError("is a directory, not a file")
    return file


def reader_at(file: OpenFile, offset: int) -> FileReader:
    if not stat.S_ISREG(file.status.st_mode):
        raise FormatError("an offset needs a regular file")
    if offset > file.status.st_size:
        raise FormatError(f"the offset is past the end of the file, which has {file.status.st_size} bytes")
    return FileReader(file, offset)


class _WholeReads:
    """What `gzip` expects of a file."""

    def __init__(self, reader: ByteReader) -> None:
        self._reader = reader

    def read(self, count: int) -> bytes:
        self._reader.fill(min(count, 2))
        return self._reader.some(count)


def _gunzipped(reader: ByteReader) -> ByteReader:
    source: Any = _WholeReads(reader)
    file = gzip.GzipFile(fileobj=source, mode="rb")

    def fetch(count: int) -> bytes:
        try:
            return file.read1(count)
        except EOFError:
            raise CutShort("the gzipped data ends early") from None
        except (gzip.BadGzipFile, zlib.error) as error:
            raise FormatError(f"damaged gzip data ({error})") from None

    return ByteReader(fetch)


def _wide_encoding(head: bytes) -> str | None:
    """By the byte-order mark, or by the zero bytes of two ASCII characters. No Kaldi file begins in either way."""
    if head in (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE):
        return "utf-32"
    if head[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE):
        return "utf-16"
    zeros = [byte == 0 for byte in head]
    if zeros == [False, True, False, True]:
        return "utf-16-le"
    return "utf-16-be" if zeros == [True, False, True, False] else None


def _as_utf8(reader: ByteReader, encoding: str) -> ByteReader:
    decoder = codecs.getincrementaldecoder(encoding)()

    def fetch(count: int) -> bytes:
        while True:
            piece = reader.some(count)
            try:
                text = decoder.decode(piece, final=not piece)
            except UnicodeError:
                raise FormatError(f"begins as {encoding.upper()} text, but is not valid as such") from None
            if text or not piece:
                return text.encode()

    return ByteReader(fetch)


def _unwrapped(reader: ByteReader) -> ByteReader:
    if reader.peek(2) == GZIP_MAGIC:
        reader = _gunzipped(reader)
    if encoding := _wide_encoding(reader.peek(4)):
        reader = _as_utf8(reader, encoding)
    if reader.peek(3) == codecs.BOM_UTF8:
        reader.skip(3)
    return reader


def _standard_input() -> Callable[[int], bytes]:
    stream: Any = getattr(sys.stdin, "buffer", None)
    if stream is None:
        raise FormatError("is closed")
    return stream.read1


@contextmanager
def open_bytes(rxfilename: Filename, allow_pipes: bool = True) -> Iterator[ByteReader]:
    """Open an input. Failures are `FormatError`s, for a caller that has more to say than the file's name."""
    if is_command(rxfilename):
        pipe = InputPipe(str(rxfilename).rstrip()[:-1], allow_pipes)
        try:
            yield _unwrapped(ByteReader(pipe.read))
        finally:
            pipe.close()
    elif rxfilename in ("-", ""):
        yield _unwrapped(ByteReader(_standard_input()))
    elif isinstance(rxfilename, str) and rxfilename.startswith("|"):
        raise FormatError("a command to read from ends with |; one that begins with it is for writing")
    else:
        path, offset = split_offset(rxfilename)
        file = open_file(path)
        if offset is not None:
            yield reader_at(file, offset)
        elif stat.S_ISREG(file.status.st_mode):
            if not file.status.st_size and os.fspath(path).endswith(".gz"):
                raise CutShort("even an empty gzipped file has a header, and this has no bytes")
            yield _unwrapped(FileReader(file))
        else:
            yield _unwrapped(ByteReader(lambda count: os.read(file.descriptor, count)))


@contextmanager
def open_input(rxfilename: Filename, allow_pipes: bool = True) -> Iterator[ByteReader]:
    """Open an input. A `FormatError` in the block becomes an `InputError` that names it."""
    try:
        with open_bytes(rxfilename, allow_pipes) as reader:
            yield reader
    except FormatError as error:
        raise InputError(f"{name_of(rxfilename)}: {error}") from None


def drain(reader: ByteReader) -> None:
    """Read a stream to its end, where a command's status and gzip's checksum are checked."""
    if reader.remaining is None:
        while reader.some(1 << 16):
            pass


class Output(Protocol):
    def write(self, data: bytes | memoryview, /) -> object: ...

    def flush(self) -> object: ...


class _NamedOutput:
    """Turns a failed write into an error with the file's name."""

    def __init__(self, file: Any, name: str) -> None:
        self._file, self._name = file, name

    def write(self, data: bytes | memoryview) -> None:
        try:
            self._file.write(data)
        except OSError as error:
            raise cannot_write(self._name, error) from None

    def flush(self) -> None:
        try:
            self._file.flush()
        except OSError as error:
            raise cannot_write(self._name, error) from None


def is_plain_output(wxfilename: Filename) -> bool:
    """Whether bytes go unchanged into a named file, so that an scp can point into it."""
    special = isinstance(wxfilename, str) and (wxfilename in ("-", "") or wxfilename.lstrip().startswith("|"))
    return not special and not os.fspath(wxfilename).endswith(".gz")


@contextmanager
def open_output(wxfilename: Filename, allow_pipes: bool = True) -> Iterator[Output]:
    """Open an output. When the block ends a file is whole and a command has finished; on an error no file is left."""
    if isinstance(wxfilename, str) and wxfilename.lstrip().startswith("|"):
        pipe = OutputPipe(wxfilename.lstrip()[1:].strip(), allow_pipes)
        try:
            yield pipe
            pipe.finish()
        finally:
            pipe.abandon()
    elif wxfilename in ("-", ""):
        sys.stdout.flush()
        output = _NamedOutput(sys.stdout.buffer, "standard output")
        yield output
        output.flush()
    elif is_command(wxfilename):
        raise InputError(f"{wxfilename}: a command to write to begins with |; one that ends with it is for reading")
    elif isinstance(wxfilename, str) and _TABLE_PREFIX.match(wxfilename):
        raise InputError(f"{wxfilename}: this names a table, and a single file is needed here")
    elif split_offset(wxfilename)[1] is not None:
        raise InputError(f"{wxfilename}: cannot write at an offset")
    else:
        with ExitStack() as stack:
            file: Any = stack.enter_context(atomic_write(wxfilename))
            if not is_plain_output(wxfilename):  # no name or time in the header: equal contents give equal files
                file = stack.enter_context(gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0))
            yield _NamedOutput(file, os.fspath(wxfilename))
