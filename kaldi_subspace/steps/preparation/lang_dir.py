"""A lexicon file, and the lang and graph directories made from it, laid out as by Kaldi's scripts."""

import math
import re
from pathlib import Path

import kaldifst

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.lexicon import BACKOFF, EPSILON, RESERVED_WORDS, Lexicon, Pronunciation
from kaldi_subspace.hmm.monophones import decoding_graph
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.atomic import remove_unfinished
from kaldi_subspace.io.text import numbered_lines, split_fields, write_lines
from kaldi_subspace.io.tokens import write_tokens
from kaldi_subspace.steps.preparation.fst_files import write_fst
from kaldi_subspace.steps.preparation.options import LangOptions

_UNKNOWN_PHONE = "SPN"
_VARIANT = re.compile(r"(?<=.)\([0-9]+\)$")  # CMUdict's READ(2)


def read_lexicon(path: Path, options: LangOptions) -> Lexicon:
    """A word and its phones on each line. In a file named `lexiconp*`, a probability stands between them."""
    for flag, symbol in (("--silence-phone", options.silence_phone), ("--oov", options.oov)):
        if split_fields(symbol) != [symbol] or symbol in RESERVED_WORDS or symbol.startswith("#"):
            raise InputError(f"{flag} cannot be {symbol!r}")
    entries: dict[tuple[str, tuple[str, ...]], Pronunciation] = {}
    for number, line in numbered_lines(path):
        if not line.startswith(";;;"):
            entry = _parse(line, path.name.startswith("lexiconp"), f"{path}, line {number}")
            entries.setdefault(entry[:2], entry)
    pronunciations = list(entries.values())
    if not any(entry.word == options.oov for entry in pronunciations):
        pronunciations.append(Pronunciation(options.oov, (_UNKNOWN_PHONE,)))
    used = {phone for entry in pronunciations for phone in entry.phones}
    silences = dict.fromkeys([options.silence_phone, *(phone for phone in options.noise_phones if phone in used)])
    lexicon = Lexicon(pronunciations, list(silences), options.silence_prob)
    if not entries or not lexicon.speech_phones:
        raise InputError(f"{path}: has no word that is made of speech sounds")
    return lexicon


def _parse(line: str, has_probability: bool, where: str) -> Pronunciation:
    word, *phones = split_fields(line)
    phones = phones[: phones.index("#")] if "#" in phones else phones  # a comment
    word, probability = _VARIANT.sub("", word), 1.0
    if has_probability:
        try:
            probability = float(phones.pop(0))
        except (IndexError, ValueError):
            probability = math.nan
        if not 0 < probability <= 1:
            raise InputError(f"{where}: {word}: expected a probability, above 0 and at most 1, before the phones")
    elif phones and re.fullmatch(r"[01]\.[0-9]+", phones[0]):
        raise InputError(f"{where}: {word}: {phones[0]} looks like a probability; name such a file lexiconp.txt")
    if not phones:
        raise InputError(f"{where}: {word} has no phones")
    reserved = [word] * (word in RESERVED_WORDS) + [p for p in phones if p == EPSILON or p.startswith("#")]
    if reserved:
        raise InputError(f"{where}: the symbol {reserved[0]} is reserved")
    return Pronunciation(word, tuple(phones), probability)


def _write_symbols(directory: Path, lexicon: Lexicon) -> None:
    """What a lang directory and a graph directory both hold."""
    phone_ids, word_ids, lists = lexicon.phone_ids, lexicon.word_ids, directory / "phones"
    lists.mkdir(parents=True, exist_ok=True)
    for folder in (directory, lists):
        remove_unfinished(folder)
    for name, symbols in (("phones.txt", phone_ids), ("words.txt", word_ids)):
        write_lines(directory / name, [f"{symbol} {number}" for symbol, number in symbols.items()])
    for name, phones in {
        "silence": lexicon.silence_phones,
        "context_indep": lexicon.silence_phones,
        "optional_silence": lexicon.silence_phones[:1],
        "nonsilence": lexicon.speech_phones,
        "disambig": lexicon.disambiguators,
    }.items():
        numbers = [str(phone_ids[phone]) for phone in phones]
        write_lines(lists / f"{name}.txt", phones)
        write_lines(lists / f"{name}.int", numbers)
        write_lines(lists / f"{name}.csl", [":".join(numbers)])
    entries = sorted([(EPSILON, tuple(lexicon.silence_phones[:1])), *(entry[:2] for entry in lexicon.pronunciations)])
    write_lines(lists / "align_lexicon.txt", [" ".join([word, word, *phones]) for word, phones in entries])
    rows = [[word_ids[word]] * 2 + [phone_ids[phone] for phone in phones] for word, phones in entries]
    write_lines(lists / "align_lexicon.int", [" ".join(map(str, row)) for row in rows])


def write_lang(
    lang: Path, lexicon: Lexicon, oov: str, transitions: TransitionModel, grammar: kaldifst.StdVectorFst
) -> None:
    """With the files that Kaldi's tree building needs, so that its scripts can go on from ours."""
    _write_symbols(lang, lexicon)
    for suffix, spell in (("txt", str), ("int", lambda phone: str(lexicon.phone_ids[phone]))):
        phones = [spell(phone) for phone in lexicon.silence_phones + lexicon.speech_phones]
        count = len(lexicon.silence_phones)
        write_lines(lang / f"phones/sets.{suffix}", phones)
        write_lines(lang / f"phones/roots.{suffix}", [f"shared split {phone}" for phone in phones])
        write_lines(lang / f"phones/extra_questions.{suffix}", [" ".join(phones[:count]), " ".join(phones[count:])])
    for name, value in {
        "oov.txt": oov,
        "oov.int": lexicon.word_ids[oov],
        "phones/wdisambig.txt": BACKOFF,
        "phones/wdisambig_phones.int": lexicon.phone_ids[BACKOFF],
        "phones/wdisambig_words.int": lexicon.word_ids[BACKOFF],
    }.items():
        write_lines(lang / name, [str(value)])
    with write_tokens(lang / "topo", binary=False) as writer:
        transitions.topology.write(writer)
    write_fst(lang / "L.fst", lexicon.transducer(disambiguate=False))
    write_fst(lang / "L_disambig.fst", lexicon.transducer(disambiguate=True))
    write_fst(lang / "G.fst", grammar)


def write_graph(
    directory: Path, lexicon: Lexicon, transitions: TransitionModel, grammar: kaldifst.StdVectorFst
) -> None:
    (directory / "HCLG.fst").unlink(missing_ok=True)
    _write_symbols(directory, lexicon)
    write_lines(directory / "num_pdfs", [str(transitions.num_pdfs)])
    disambiguators = [lexicon.phone_ids[symbol] for symbol in lexicon.disambiguators]
    graph = decoding_graph(transitions, lexicon.transducer(disambiguate=True), grammar, disambiguators)
    write_fst(directory / "HCLG.fst", kaldifst.StdConstFst(graph))
