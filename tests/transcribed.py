"""Gives the synthetic recipe a lexicon, in which each phone is a word."""

import os
from pathlib import Path

from kaldi_subspace.io.fst import encode_fst
from tests.hmm.toy import make_fst


def write_lexicon(lang, num_phones=4):
    (lang / "phones").mkdir()
    (lang / "words.txt").write_text((lang / "phones.txt").read_text())
    for name, text in {"disambig.int": "", "silence.csl": "4\n", "optional_silence.csl": "4\n"}.items():
        (lang / "phones" / name).write_text(text)
    loop = make_fst([(0, 0, phone, phone, 0) for phone in range(1, num_phones + 1)], {0: 0})
    for name in ("L.fst", "L_disambig.fst"):
        (lang / name).write_bytes(encode_fst(loop))


def hide_kaldi(monkeypatch):
    tools = ("compile-train-graphs", "fsttablecompose", "lattice-combine")
    folders = [folder for folder in os.get_exec_path() if not any(Path(folder, tool).exists() for tool in tools)]
    monkeypatch.setenv("PATH", os.pathsep.join(folders))


def link_kaldi_scripts():
    for name in ("steps", "utils"):
        Path(name).symlink_to(Path(os.environ["KALDI_ROOT"], "egs/wsj/s5", name))
    Path("path.sh").write_text("export LC_ALL=C\n")
