"""The file `dictionaries`, in Kaldi's token format.

It holds a version, the options, the posteriors' origin, the pause's atoms, and each word's exemplars and atoms.
A collection's atoms are not stored, since they are its exemplars' frames.
"""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.exemplar.dictionaries import Dictionary, Vocabulary, Word, collection, spoken_span
from kaldi_subspace.exemplar.options import DictionaryOptions
from kaldi_subspace.io.text import decode, encode
from kaldi_subspace.io.tokens import TokenReader, TokenWriter, read_tokens, write_tokens
from kaldi_subspace.models.fields import (
    positive,
    read_array,
    read_header,
    read_integers,
    write_array,
    write_header,
    write_integers,
)
from kaldi_subspace.options import flag_of
from kaldi_subspace.steps.exemplar.posteriorgrams import Origin

FILE_NAME = "dictionaries"
_VERSION = 1
_UNKNOWN = "unknown"


def save_dictionaries(directory: Path, vocabulary: Vocabulary, origin: Origin) -> None:
    with write_tokens(directory / FILE_NAME) as writer:
        write_header(writer, "<WordDictionaries>", _VERSION)
        for name, value in dataclasses.asdict(vocabulary.options).items():
            writer.token(_tag(name), str(value))
        writer.token("<Network>", origin.network or _UNKNOWN, "<SampleFrequency>")
        writer.integer(origin.rate or 0)
        write_array(writer, "<Pause>", vocabulary.pause.atoms)
        for name, word in vocabulary.words.items():
            _write_name(writer, "<Word>", name)
            for utt, posteriors in word.exemplars.items():
                _write_name(writer, "<Exemplar>", utt)
                write_array(writer, "<Posteriors>", posteriors)
            if vocabulary.options.method == "learned":
                write_array(writer, "<Atoms>", word.dictionary.atoms)
                write_array(writer, "<Places>", word.dictionary.places)
        writer.token("</WordDictionaries>")


def load_dictionaries(path: Path) -> tuple[Vocabulary, Origin]:
    """From the file, or from the directory that holds it."""
    if not path.is_file():
        path /= FILE_NAME
    if not path.is_file():
        raise InputError(f"{path}: no such file; make it with make-dictionaries")
    with read_tokens(path) as reader:
        read_header(reader, "<WordDictionaries>", _VERSION)
        options = _read_options(reader)
        reader.expect("<Network>")
        network = reader.token()
        reader.expect("<SampleFrequency>")
        origin = Origin(reader.integer() or None, None if network == _UNKNOWN else network)
        atoms = _read_weights(reader, "<Pause>", None, None)
        num_phones, spare = divmod(atoms.shape[1], 2 * options.context + 1)
        if spare or num_phones <= options.pause_column:
            raise reader.error(f"atoms of dimension {atoms.shape[1]} do not fit its context and pause column")
        words: dict[str, Word] = {}
        while not words or reader.peek_token() == "<Word>":
            name = _read_name(reader, "<Word>")
            words[name] = _read_word(reader, name, num_phones, options)
        reader.expect("</WordDictionaries>")
    return Vocabulary(options, words, Dictionary(atoms, np.zeros(len(atoms), np.float32))), origin


def describe_dictionaries(path: Path) -> dict[str, Any]:
    vocabulary, origin = load_dictionaries(path)
    words = vocabulary.words.values()
    return {
        "type": "word dictionaries",
        "words": len(words),
        "exemplars": sum(len(word.exemplars) for word in words),
        "atoms": sum(len(own.atoms) for own in vocabulary.dictionaries),
        "phones": vocabulary.num_phones,
        "sampling rate": origin.rate or _UNKNOWN,
    } | {flag_of(name)[2:]: value for name, value in dataclasses.asdict(vocabulary.options).items()}


def _tag(field_name: str) -> str:
    return f"<{field_name.title().replace('_', '')}>"


def _read_options(reader: TokenReader) -> DictionaryOptions:
    texts = {}
    for field in dataclasses.fields(DictionaryOptions):
        reader.expect(_tag(field.name))
        texts[field] = reader.token()
    try:
        return DictionaryOptions(**{field.name: type(field.default)(text) for field, text in texts.items()})  # type: ignore
    except (ValueError, InputError) as error:
        raise reader.error(f"its options are damaged: {error}") from None


def _write_name(writer: TokenWriter, tag: str, name: str) -> None:
    """As its bytes, since a token's length and characters are limited and a word's are not."""
    write_integers(writer, tag, np.frombuffer(encode(name), np.uint8))


def _read_name(reader: TokenReader, tag: str) -> str:
    return decode(read_integers(reader, tag, None, 0, 255).astype(np.uint8).tobytes())


def _read_weights(reader: TokenReader, tag: str, *shape: int | None) -> np.ndarray:
    return positive(reader, tag, read_array(reader, tag, *shape), or_zero=True).astype(np.float32)


def _read_word(reader: TokenReader, name: str, num_phones: int, options: DictionaryOptions) -> Word:
    exemplars: dict[str, np.ndarray] = {}
    while not exemplars or reader.peek_token() == "<Exemplar>":
        utt = _read_name(reader, "<Exemplar>")
        exemplars[utt] = _read_weights(reader, "<Posteriors>", None, num_phones)
        if not spoken_span(exemplars[utt], options.pause_column).stop:
            raise reader.error(f"{name}: its exemplar {utt} is all silence")
    if options.method == "collection":
        return Word(exemplars, collection(exemplars.values(), options))
    atoms = _read_weights(reader, "<Atoms>", None, num_phones * (2 * options.context + 1))
    return Word(exemplars, Dictionary(atoms, _read_weights(reader, "<Places>", len(atoms))))
