"""Log lines in Kaldi's manner, so that its habits (`grep WARNING exp/*/log/*`) work on ours."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO


class _KaldiFormatter(logging.Formatter):
    def __init__(self, program: str) -> None:
        super().__init__()
        self._program = program

    def format(self, record: logging.LogRecord) -> str:
        level = record.levelname if record.levelno >= logging.WARNING else "LOG"
        return f"{level} ({self._program}) {' '.join(record.getMessage().splitlines())}"


class _Handler(logging.StreamHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported once, when the log file is closed, and not with a traceback for every line."""
        if not isinstance(sys.exception(), OSError):
            super().handleError(record)


@contextmanager
def logging_to(stream: IO[str], program: str) -> Iterator[None]:
    """Send the package's log to `stream` as well, for the length of the block."""
    logger = logging.getLogger("kaldi_subspace")
    handler = _Handler(stream)
    handler.setFormatter(_KaldiFormatter(program))
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
