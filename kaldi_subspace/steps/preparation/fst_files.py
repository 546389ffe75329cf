"""Graphs to and from files. kaldifst and kaldilm take only file names, and kaldilm aborts on a malformed file."""

import logging
import os
import re
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from pathlib import Path

import kaldifst

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.lexicon import BACKOFF, RESERVED_WORDS
from kaldi_subspace.io.atomic import atomic_write, check_room
from kaldi_subspace.io.streams import open_output
from kaldi_subspace.io.text import encode, numbered_lines, split_fields, write_lines

log = logging.getLogger(__name__)

_ARPA_TO_FST = f"import kaldilm; kaldilm.arpa2fst('lm', 'G', disambig_symbol='{BACKOFF}', read_symbol_table='words')"


def _as_bytes(fst: kaldifst.StdFst) -> bytes:
    """Through a file in memory, where the system has them, so that a full TMPDIR does no harm."""
    in_memory = hasattr(os, "memfd_create") and os.path.isdir("/proc/self/fd")
    with open(os.memfd_create("fst"), "rb") if in_memory else tempfile.NamedTemporaryFile() as file:
        name = f"/proc/self/fd/{file.fileno()}" if in_memory else file.name
        if not fst.write(name):
            check_room(Path(name))
            raise InputError(f"{name}: cannot write a graph to this temporary file")
        return file.read()


def write_fst(path: Path, fst: kaldifst.StdFst) -> None:
    with atomic_write(path) as stream:
        stream.write(_as_bytes(fst))


def write_fst_archive(path: Path, graphs: Iterable[tuple[str, kaldifst.StdVectorFst]]) -> None:
    with open_output(path) as output:
        for key, fst in graphs:
            output.write(encode(key) + b" " + _as_bytes(fst))


def compile_arpa(lines: list[str], word_ids: dict[str, int], source: Path) -> kaldifst.StdVectorFst:
    """G. N-grams with a word that is not in `word_ids` are left out. `source` names the model in messages."""
    with tempfile.TemporaryDirectory() as name:
        directory = Path(name)
        write_lines(directory / "lm", lines)
        write_lines(directory / "words", [f"{word} {number}" for word, number in word_ids.items()])
        done = subprocess.run([sys.executable, "-c", _ARPA_TO_FST], cwd=directory, capture_output=True)
        if done.returncode != 0 or b"rite failed" in done.stderr:  # after OpenFst's complaint, kaldilm carries on
            check_room(directory / "G")
        grammar = kaldifst.StdVectorFst.read(str(directory / "G")) if done.returncode == 0 else None
    if grammar is None:
        cause = (done.stdout + done.stderr).decode(errors="replace").strip().rpartition("\n")[2]
        raise InputError(f"{source}: is not a valid ARPA file: {cause.removeprefix('[E] ')[:300]}")
    kaldifst.connect(grammar)
    if not grammar.num_states:
        raise InputError(f"{source}: allows no sentence; it needs <s> and </s>")
    return grammar


def read_arpa(path: Path, word_ids: dict[str, int]) -> list[str]:
    """The file's lines, once its vocabulary has proved to be the lexicon's. They keep their numbers, for messages."""
    lines: list[str] = []
    words, section = [], ""
    for number, line in numbered_lines(path):
        lines += [""] * (number - 1 - len(lines)) + [line]
        if re.fullmatch(r"\\(\d+-grams:|end\\)", line):
            section = line
        elif section == "\\1-grams:":
            words += [word for word in split_fields(line)[1:2] if word not in RESERVED_WORDS[2:]]
    if not words:
        raise InputError(f"{path}: is not an ARPA file: it has no words under \\1-grams:")
    if reserved := set(words) & set(RESERVED_WORDS):
        raise InputError(f"{path}: {min(reserved)} is reserved, and cannot be a word")
    if unknown := [word for word in words if word not in word_ids]:
        cause = f"{path}: {len(unknown)} of its {len(words)} words are not in the lexicon, such as {unknown[-1]}"
        if all(word.startswith("<") for word in words if word in word_ids):
            raise InputError(f"{cause}; do the two differ in case?")
        log.warning("%s; they cannot be recognised", cause)
    return lines
