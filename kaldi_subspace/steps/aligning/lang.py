"""What graph building takes from a lang directory."""

import logging
from collections import Counter
from pathlib import Path

import kaldifst

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.fst import read_fst
from kaldi_subspace.io.symbols import read_symbols
from kaldi_subspace.io.text import read_lines

log = logging.getLogger(__name__)


def read_numbers(path: Path) -> list[int]:
    """A list such as `disambig.int` or `silence.csl`."""
    fields = ":".join(read_lines(path)).replace(":", " ").split()
    if strange := [field for field in fields if not (field.isascii() and field.isdecimal())]:
        raise InputError(f"{path}: {strange[0][:40]!r} is not a number")
    return [int(field) for field in fields]


def read_lexicon_fst(path: Path) -> kaldifst.StdVectorFst:
    read_fst(path)  # which says what is wrong with a damaged file
    if (fst := kaldifst.StdVectorFst.read(str(path.absolute()))) is None:
        raise InputError(f"{path}: is not a vector FST")
    kaldifst.arcsort(fst, "olabel")
    return fst


def numbered_transcripts(data: DataDir, lang: Path) -> dict[str, list[int]]:
    """Those of the utterances that have features. A word that `words.txt` lacks becomes that of `oov.int`."""
    word_ids, text = read_symbols(lang / "words.txt"), data.path / "text"
    sentences = {utt: data.text[utt] for utt in data.feats if utt in data.text}
    total = sum(map(len, sentences.values()))
    if not total:
        raise InputError(f"{text}: has no words for the utterances of feats.scp")
    unknown = Counter(word for words in sentences.values() for word in words if word not in word_ids)
    if unknown:
        examples = ", ".join(word for word, _ in unknown.most_common(5))
        cause = f"{text}: {unknown.total()} of its {total} words are not in {lang / 'words.txt'}, most often {examples}"
        if 2 * unknown.total() > total:
            raise InputError(f"{cause}; do the two differ in case?")
        if len(oov := read_numbers(lang / "oov.int") if (lang / "oov.int").exists() else []) != 1:
            raise InputError(f"{cause}, and there is no oov.int with one number for them")
        log.warning("%s; they count as the word of oov.int", cause)
        word_ids = word_ids | dict.fromkeys(unknown, oov[0])
    return {utt: [word_ids[word] for word in words] for utt, words in sentences.items()}
