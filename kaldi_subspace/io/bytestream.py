"""A buffered reader that knows how many bytes can follow, so that no header can make us allocate more."""

import os
import re
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from kaldi_subspace.errors import InputError

# The largest object taken from a pipe or a gzipped file, whose length is unknown. Memory grows only as bytes arrive.
STREAM_LIMIT = 4 << 30

_READ_AHEAD = 1 << 13
_NEXT_HEADER = 256
_STREAM_PIECE = 1 << 20
_NOT_SPACE = re.compile(rb"\S")
_LINE_END = re.compile(rb"[\r\n]")


class FormatError(InputError):
    """The cause alone. Whoever knows the file and the key adds them."""


class CutShort(FormatError):
    def __init__(self, detail: str = "") -> None:
        super().__init__(detail if detail.startswith("cut short") else "cut short" + (detail and f": {detail}"))


def shown(data: bytes | bytearray, limit: int = 24) -> str:
    """The start of some bytes, quoted so that it is safe in a one-line message."""
    return repr(bytes(data[:limit]).decode("utf-8", "replace") + "..." * (len(data) > limit))


class ByteReader:
    """Reads from `fetch(n)`, which returns 1 to n bytes, or none at the end. Unread bytes are `buffer[position:]`."""

    def __init__(self, fetch: Callable[[int], bytes]) -> None:
        self.buffer = bytearray()
        self.position = 0
        self._fetch_more = fetch

    def _fetch(self, count: int) -> bytes:
        return self._fetch_more(min(count, _STREAM_PIECE))

    @property
    def remaining(self) -> int | None:
        """The number of unread bytes, where it is known."""
        return None

    def check_room(self, count: int) -> None:
        """Refuse a size from a header that the rest of the input cannot hold."""
        remaining = self.remaining
        if remaining is None:
            if count > STREAM_LIMIT:
                limit = f"{STREAM_LIMIT >> 30} GiB"
                raise FormatError(f"{count} bytes are called for, over the limit of {limit} on a pipe or gzipped file")
        elif count > remaining:
            raise CutShort(f"{count} more bytes are called for, and {remaining} follow")

    def fill(self, count: int, ahead: int = _READ_AHEAD) -> bool:
        """Buffer `count` unread bytes, or return False if the input ends first. Never waits for more than those."""
        buffer = self.buffer
        if len(buffer) - self.position >= count:
            return True
        del buffer[: self.position]
        self.position = 0
        if count > STREAM_LIMIT and self.remaining is None:
            self.check_room(count)
        while len(buffer) < count:
            piece = self._fetch(max(count - len(buffer), ahead))
            if not piece:
                return False
            buffer += piece
        return True

    def grow(self) -> bool:
        """Buffer some more, for objects whose length shows only as they are parsed."""
        held = len(self.buffer) - self.position
        return self.fill(held + 1, max(held, _READ_AHEAD))

    def require(self, count: int, ahead: int = _READ_AHEAD) -> None:
        if len(self.buffer) - self.position < count:
            self.check_room(count)
            if not self.fill(count, ahead):
                raise CutShort(f"{count} more bytes are called for, and {len(self.buffer)} follow")

    def peek(self, count: int) -> bytes:
        """The next `count` bytes, or fewer at the end."""
        if len(self.buffer) - self.position < count:
            self.fill(count)
        return bytes(self.buffer[self.position : self.position + count])

    def take(self, count: int) -> bytearray:
        self.require(count)
        start = self.position
        self.position = start + count
        return self.buffer[start : start + count]

    def unpack(self, layout: struct.Struct) -> tuple[Any, ...]:
        if len(self.buffer) - self.position < layout.size:
            self.require(layout.size)
        self.position += layout.size
        return layout.unpack_from(self.buffer, self.position - layout.size)

    def payload(self, count: int) -> bytearray | np.ndarray:
        """As `take`, for bytes that become an array: files read them straight into place."""
        return self.take(count)

    def skip(self, count: int) -> None:
        self.take(count)

    def some(self, count: int) -> bytes:
        """Up to `count` bytes; none only at the end."""
        self.fill(1, count)
        piece = bytes(self.buffer[self.position : self.position + count])
        self.position += len(piece)
        return piece

    def rest(self) -> bytearray:
        while self.grow():
            pass
        return self.take(len(self.buffer) - self.position)

    def find(self, pattern: re.Pattern[bytes], start: int = 0, limit: int | None = None) -> int:
        """How far ahead a one-byte pattern next matches. -1 if the input ends, or `limit` bytes pass, first."""
        while not (match := pattern.search(self.buffer, self.position + start)):
            start = max(start, len(self.buffer) - self.position)
            if (limit is not None and start > limit) or not self.grow():
                return -1
        distance = match.start() - self.position
        return distance if limit is None or distance <= limit else -1

    def skip_space(self) -> bool:
        """Pass over white space. False if nothing else is left."""
        while not (match := _NOT_SPACE.search(self.buffer, self.position)):
            self.position = len(self.buffer)
            if not self.fill(1):
                return False
        self.position = match.start()
        return True

    def peek_line(self, start: int = 0) -> tuple[bytes, int]:
        """The line that begins `start` bytes ahead, without its LF, CRLF or CR, and how far ahead the next begins."""
        end = following = self.find(_LINE_END, start)
        if end < 0:
            end = following = len(self.buffer) - self.position
        else:
            following += 1
            if self.buffer[self.position + end] == 13 and self.fill(end + 2):
                following += self.buffer[self.position + end + 1] == 10
        return bytes(self.buffer[self.position + start : self.position + end]), following

    def line(self) -> bytes:
        line, following = self.peek_line()
        self.position += following
        return line


class OpenFile:
    """A descriptor that closes with its last user. It has no position, so threads and forked children can share it."""

    descriptor = -1

    def __init__(self, descriptor: int) -> None:
        self.descriptor = descriptor
        self.status = os.fstat(descriptor)

    def __del__(self, close: Callable[[int], None] = os.close) -> None:
        if self.descriptor >= 0:
            close(self.descriptor)


class FileReader(ByteReader):
    """Reads a regular file from `offset` on."""

    def __init__(self, file: OpenFile, offset: int = 0) -> None:
        self.buffer = bytearray()
        self.position = 0
        self.file = file
        self._fetched = offset  # the file offset of the buffer's end

    def _fetch(self, count: int) -> bytes:
        try:
            piece = os.pread(self.file.descriptor, count, self._fetched)
        except OSError as error:
            raise FormatError(f"cannot read: {error.strerror}") from None
        self._fetched += len(piece)
        return piece

    @property
    def offset(self) -> int:
        return self._fetched - len(self.buffer) + self.position

    @property
    def remaining(self) -> int:
        return self.file.status.st_size - self.offset

    def payload(self, count: int) -> bytearray | np.ndarray:
        start = self.position
        if count <= _READ_AHEAD // 2 or len(self.buffer) - start >= count:
            return self.take(count)
        offset = self._fetched - len(self.buffer) + start
        if offset + count > self.file.status.st_size:
            self.check_room(count)
        # The same call fetches what follows, which saves one for the next key and header.
        data: Any = np.empty(count, np.uint8)
        following = bytearray(_NEXT_HEADER)
        done = 0
        try:
            while done < count:  # one call moves 2 GiB at most
                moved = os.preadv(self.file.descriptor, (data[done:] if done else data, following), offset + done)
                if not moved:
                    raise CutShort("the file shrank while it was being read")
                done += moved
        except OSError as error:
            raise FormatError(f"cannot read: {error.strerror}") from None
        self.buffer[:] = following[: done - count]
        self.position, self._fetched = 0, offset + done
        return data

    def skip(self, count: int) -> None:
        beyond = count - len(self.buffer) + self.position
        if beyond <= 0:
            self.position += count
            return
        if self._fetched + beyond > self.file.status.st_size:
            self.check_room(count)
        self._fetched += beyond
        self.buffer.clear()
        self.position = 0
