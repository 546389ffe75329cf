"""Kaldi's names for tables, such as `ark,s,cs:gunzip -c ali.1.gz |` and `ark,scp:feats.ark,feats.scp`."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.streams import Filename, is_plain_output, name_of

_PREFIX = re.compile(r"([A-Za-z, ]+):(.*)", re.DOTALL)
_READ_OPTIONS = ("t", "b", "p", "np", "s", "ns", "cs", "ncs", "o", "no", "bg")
_WRITE_OPTIONS = ("t", "b", "p", "f", "nf")


@dataclass(frozen=True)
class ReadSpecifier:
    rxfilename: Filename
    is_scp: bool
    permissive: bool = False
    in_order: bool = False  # s and cs: the keys are sorted, and are asked for in sorted order


@dataclass(frozen=True)
class WriteSpecifier:
    ark: Filename | None
    scp: Filename | None  # written beside an archive; without one, read for where each object goes
    binary: bool = True
    flush: bool = False
    permissive: bool = False


def _refusal(specifier: Filename, cause: str) -> InputError:
    return InputError(f"{name_of(specifier) if specifier not in ('', '-') else repr(specifier)}: {cause}")


def _split(specifier: str, options: tuple[str, ...]) -> tuple[list[str], list[str], str]:
    """The forms (ark, scp) in their order, the options, and what follows the colon."""
    match = _PREFIX.fullmatch(specifier.strip())
    words = match[1].replace(",", " ").split() if match else []
    forms = [word for word in words if word in ("ark", "scp")]
    if not match or not forms:
        raise _refusal(specifier, "a table's name begins with ark: or scp:, as in ark:feats.ark")
    for word in words:
        if word not in forms and word not in options:
            raise _refusal(specifier, f"{word} is not an option here; the options are {' '.join(options)}")
    if not match[2].strip():  # usually an unset shell variable; Kaldi would take it for -
        raise _refusal(specifier, "no file name follows the colon; standard input or output is -")
    return forms, words, match[2].strip()


def _is_set(words: list[str], on: str, off: str) -> bool:
    """The last of an option and its opposite wins."""
    return [word for word in words if word in (on, off)][-1:] == [on]


def _as_path(specifier: Filename) -> Path | None:
    """A path object, or a plain name that can only be meant as a table's file."""
    if not isinstance(specifier, str):
        return Path(specifier)
    plain = not re.search("[:|]", specifier) and specifier.endswith((".ark", ".scp", ".gz", ".txt"))
    return Path(specifier) if plain else None


def _is_scp(path: Path) -> bool:
    return path.name.removesuffix(".gz").endswith(".scp")


def is_table_name(name: Filename) -> bool:
    """Whether a name begins with ark: or scp:, with any options."""
    match = _PREFIX.match(name.strip()) if isinstance(name, str) else None
    return match is not None and not {"ark", "scp"}.isdisjoint(match[1].replace(",", " ").split())


def parse_rspecifier(rspecifier: Filename) -> ReadSpecifier:
    if path := _as_path(rspecifier):
        return ReadSpecifier(path, _is_scp(path))
    # Scripts pass the same options for reading and writing.
    forms, words, rxfilename = _split(os.fspath(rspecifier), (*_READ_OPTIONS, "f", "nf"))
    if len(forms) > 1:
        raise _refusal(rspecifier, "a table is read from either ark: or scp:, not both")
    in_order = _is_set(words, "s", "ns") and _is_set(words, "cs", "ncs")
    return ReadSpecifier(rxfilename, forms == ["scp"], _is_set(words, "p", "np"), in_order)


def parse_wspecifier(wspecifier: Filename) -> WriteSpecifier:
    if path := _as_path(wspecifier):
        if _is_scp(path):
            raise _refusal(path, "an scp only points into an archive; write both, with ark,scp:FILE.ark,FILE.scp")
        return WriteSpecifier(path, None)
    forms, words, names = _split(os.fspath(wspecifier), _WRITE_OPTIONS)
    options = not _is_set(words, "t", "b"), _is_set(words, "f", "nf"), "p" in words
    if forms == ["ark"]:
        return WriteSpecifier(names, None, *options)
    if forms == ["scp"]:
        return WriteSpecifier(None, names, *options)
    ark, _, scp = (name.strip() for name in names.partition(","))
    if forms != ["ark", "scp"] or not ark or not scp or os.path.abspath(ark) == os.path.abspath(scp):
        raise _refusal(wspecifier, "an archive with its scp is written as ark,scp:FILE.ark,FILE.scp")
    if not is_plain_output(ark):
        raise _refusal(wspecifier, "an scp can point only into a plain file, not a pipe or a gzipped file")
    return WriteSpecifier(ark, scp, *options)
