"""Symbol tables: `words.txt` and `phones.txt`."""

import os
import re
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.text import read_keyed_lines

_ID = re.compile(r"[0-9]{1,10}")


def read_symbols(path: str | os.PathLike[str]) -> dict[str, int]:
    """Each symbol's id. Neither may appear twice."""
    symbols: dict[int, str] = {}
    for symbol, text in read_keyed_lines(Path(path), "its id").items():
        if not _ID.fullmatch(text) or int(text) >= 2**31:
            raise InputError(f"{path}: {symbol}: expected a non-negative 32-bit id, not {text[:80]!r}")
        if symbols.setdefault(int(text), symbol) != symbol:
            raise InputError(f"{path}: {symbols[int(text)]} and {symbol} have the same id, {text}")
    if not symbols:
        raise InputError(f"{path}: has no symbols")
    return {symbol: number for number, symbol in symbols.items()}
