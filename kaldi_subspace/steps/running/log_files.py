"""A stage's or a job's log file."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from kaldi_subspace.io.atomic import naming_failed_writes
from kaldi_subspace.logs import logging_to


@contextmanager
def logging_to_file(path: Path, program: str, mode: str = "a") -> Iterator[None]:
    """A log that cannot be written fails the block at its end, unless the block has an error of its own."""
    file = open(path, mode, encoding="utf-8", errors="surrogateescape")  # noqa: SIM115
    try:
        with logging_to(file, program):
            yield
        with naming_failed_writes(path):
            file.close()
    finally:
        with suppress(OSError):
            file.close()
