"""Archives: a key, a space and an object, over and over."""

import logging
import re
from collections.abc import Callable, Generator
from typing import Any

from kaldi_subspace.errors import InputError
from kaldi_subspace.io import matrices
from kaldi_subspace.io.bytestream import ByteReader, CutShort, FormatError, shown
from kaldi_subspace.io.decoding import FST_MAGIC, WAVE_MAGICS, Decoder
from kaldi_subspace.io.encoding import LONGEST_KEY
from kaldi_subspace.io.specifiers import ReadSpecifier
from kaldi_subspace.io.streams import name_of, open_input
from kaldi_subspace.io.text import decode

log = logging.getLogger(__name__)

_KEY_AND_SPACE = re.compile(rb"([^\0- \x7f]{1,%d}) " % LONGEST_KEY)
_KEY_END = re.compile(rb"[\0- \x7f]")
_KEYLESS_TEXT = re.compile(rb"\s*\[\s+[-+.0-9\]]")


def _read_key(reader: ByteReader) -> str | None:
    """The next key, with the space or tab after it. None at the end of the archive."""
    if match := _KEY_AND_SPACE.match(reader.buffer, reader.position):
        reader.position = match.end()
        return decode(match[1]).lstrip("\ufeff") or _read_key_slowly(reader)
    return _read_key_slowly(reader)


def _read_key_slowly(reader: ByteReader) -> str | None:
    while reader.skip_space():
        if reader.peek(3) == b"\xef\xbb\xbf":  # concatenated text files keep their byte-order marks
            reader.skip(3)
            continue
        end = reader.find(_KEY_END, limit=LONGEST_KEY)
        if end < 0 and not reader.fill(LONGEST_KEY + 1):
            raise CutShort(f"the archive ends in or after the key {shown(reader.peek(81), 80)}")
        if end <= 0 or reader.buffer[reader.position + end] not in b" \t\r\n":
            raise FormatError(f"expected a key, not {shown(reader.peek(25))}")
        key = decode(reader.take(end))
        if reader.peek(1) in b" \t":
            reader.skip(1)
        return key
    return None


def keyless_object(reader: ByteReader) -> str | None:
    """What the input is, if it is a single object and not an archive."""
    head = reader.peek(5)
    if head.startswith(b"\0B"):
        return matrices.KIND_OF_TOKEN.get(head[2:], "model" if head[2:3] == b"<" else "object")
    if head.startswith(FST_MAGIC) and b"\0" in reader.peek(6):
        return "lattice or FST"
    if head[:4] in WAVE_MAGICS and reader.peek(12)[8:] == b"WAVE":
        return "WAV file"
    return "matrix or vector" if b"[" in head and _KEYLESS_TEXT.match(reader.peek(32)) else None


def walk_archive(
    reader: ByteReader, specifier: ReadSpecifier, read: Callable[[ByteReader], Any]
) -> Generator[tuple[str, Any], None, None]:
    """Each key, with what `read` makes of its object."""
    name = name_of(specifier.rxfilename)
    if what := keyless_object(reader):
        how = "load_model" if what == "model" else "read_object"
        raise FormatError(f"holds one {what} with no key; name it without ark:, or read it with {how}")
    key = previous = None
    try:
        while (key := _read_key(reader)) is not None:
            yield key, read(reader)
            key, previous = None, key
    except FormatError as error:
        place = f"{key}: " if key else f"after {previous}: " if previous else ""
        if not specifier.permissive:
            raise InputError(f"{name}: {place}{error}") from None
        log.warning("%s: %s%s; the rest is skipped, since the option p is set", name, place, error)


def read_archive(
    specifier: ReadSpecifier, decoder: Decoder, allow_pipes: bool
) -> Generator[tuple[str, Any], None, None]:
    with open_input(specifier.rxfilename, allow_pipes) as reader:
        yield from walk_archive(reader, specifier, decoder.read)
