"""Files that appear whole or not at all, and failed writes that name their file."""

import errno
import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from kaldi_subspace.errors import InputError

# What write() and close() fail with. Any other OSError in the caller's block is about another file.
_WRITE_FAILURES = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EPIPE, errno.EIO)


def cannot_write(name: object, error: OSError) -> InputError:
    return InputError(f"{name}: cannot write: {error.strerror or error}")


@contextmanager
def naming_failed_writes(name: object) -> Iterator[None]:
    """A failed write() or close() does not say of which file. In this block it is put down to `name`."""
    try:
        yield
    except OSError as error:
        if error.filename is None and error.errno in _WRITE_FAILURES:
            raise cannot_write(name, error) from None
        raise


@contextmanager
def scratch_file(directory: Path | None = None) -> Iterator[IO[bytes]]:
    """A file with no name, which no kill can leave behind. By default it is in TMPDIR."""
    file = tempfile.TemporaryFile(dir=directory)  # noqa: SIM115
    try:
        with naming_failed_writes(f"a temporary file in {directory or tempfile.gettempdir()}"):
            yield file
    finally:
        with suppress(OSError):  # what is still buffered is not wanted
            file.close()


def check_room(path: Path) -> None:
    """After another process has failed: raises if its scratch file `path` cannot grow. The file is spoilt."""
    with naming_failed_writes(path), path.open("ab") as file:
        file.write(bytes(8192))


def temporary_beside(path: Path) -> Path:
    """A hidden name, so that globs such as `lat.*.gz` never see unfinished work."""
    name = os.fsencode(path.name)[:200].decode(errors="ignore")
    return path.parent / f".{name}.{os.urandom(4).hex()}.tmp"


def remove_unfinished(directory: Path) -> None:
    """Remove what a killed `atomic_write` left. Nothing else may be writing in `directory`."""
    for path in directory.glob(".*.tmp"):
        path.unlink()


def _is_device(path: Path) -> bool:
    descriptor = os.path.abspath(path).startswith(("/dev/fd/", "/dev/stdout", "/dev/stderr", "/proc/"))
    return descriptor or (os.path.exists(path) and not os.path.isfile(path))


@contextmanager
def atomic_write(path: str | os.PathLike[str], mode: str = "wb") -> Iterator[IO[Any]]:
    """Write under a temporary name, and rename when the block ends without an error. Text is UTF-8.

    A link to an existing file is replaced, never written through. A dangling link is followed, since that is how
    Kaldi's `create_data_link.pl` spreads archives over disks. Devices and named pipes are written directly.
    """
    target = Path(path)
    if os.path.islink(target) and not os.path.exists(target):
        target = Path(os.path.realpath(target))
    direct = _is_device(target)
    written = target if direct else temporary_beside(target)
    text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "errors": "surrogateescape", "newline": "\n"}
    try:
        file = open(written, mode, **text)  # noqa: SIM115
    except OSError as error:
        raise cannot_write(path, error) from None
    try:
        with naming_failed_writes(path):
            yield file
        try:
            file.close()
            if not direct:
                os.replace(written, target)
        except OSError as error:
            raise cannot_write(path, error) from None
    except BaseException:
        with suppress(OSError):
            file.close()
        if not direct:
            written.unlink(missing_ok=True)
        raise


def check_not_an_input(output: Path, inputs: Iterable[Path | None], role: str = "an input") -> None:
    if output.resolve() in [path.resolve() for path in inputs if path]:
        raise InputError(f"{output}: is also {role}; give the output a directory of its own")
