"""Makes word dictionaries from recordings of single words, and adds words to them."""

import logging
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.exemplar.dictionaries import Vocabulary, Word, make_pause, make_word, spoken_span
from kaldi_subspace.exemplar.options import DictionaryOptions
from kaldi_subspace.io.text import read_lines, split_fields
from kaldi_subspace.steps.exemplar.dictionary_files import load_dictionaries, save_dictionaries
from kaldi_subspace.steps.exemplar.options import EnrolmentOptions, WordListOptions
from kaldi_subspace.steps.exemplar.posteriorgrams import Posteriorgrams
from kaldi_subspace.steps.preparation.files import claimed
from kaldi_subspace.steps.running.threads import map_in_threads

log = logging.getLogger(__name__)

Exemplars = dict[str, dict[str, np.ndarray]]  # by word, then by utterance

_OWNER = "make-dictionaries"


def make_dictionaries(data_dir: Path, dict_dir: Path, options: DictionaryOptions, run: WordListOptions) -> None:
    data = Posteriorgrams(data_dir)
    exemplars, silences = _read_exemplars(data, run.words, options, None)
    origin = data.origin
    with claimed(dict_dir, _OWNER):
        pause = make_pause([own for word in exemplars.values() for own in word.values()], silences, options)
        vocabulary = Vocabulary(options, {}, pause).with_words(_make_words(exemplars, options, run.nj))
        save_dictionaries(dict_dir, vocabulary, origin)
    log.info(f"{dict_dir}: {len(exemplars)} words from {sum(map(len, exemplars.values()))} exemplars")


def enrol_words(data_dir: Path, source_dir: Path, dict_dir: Path, run: EnrolmentOptions) -> None:
    """Every other word, and the pause, keeps its atoms. `dict_dir` may be `source_dir`."""
    data = Posteriorgrams(data_dir)
    with claimed(dict_dir, _OWNER):  # before the source is read, so that two enrolments cannot lose one's words
        vocabulary, origin = load_dictionaries(source_dir)
        data.check_origin(origin, source_dir)
        exemplars, silences = _read_exemplars(data, run.words, vocabulary.options, vocabulary.num_phones)
        if silences:
            log.warning(f"{data_dir}: {len(silences)} utterances have no word; only make-dictionaries learns the pause")
        for word in [word for word in exemplars if word in vocabulary.words and not run.replace]:
            earlier = vocabulary.words[word].exemplars
            for utt, posteriors in exemplars[word].items():
                if utt in earlier and not np.array_equal(earlier[utt], posteriors):
                    raise InputError(
                        f"{data_dir}: {utt}: {source_dir} has another exemplar of {word} with this name; "
                        "rename it, or give --replace true"
                    )
            exemplars[word] = earlier | exemplars[word]
        enlarged = vocabulary.with_words(_make_words(exemplars, vocabulary.options, run.nj))
        save_dictionaries(dict_dir, enlarged, origin)
    new = len(enlarged.words) - len(vocabulary.words)
    log.info(f"{dict_dir}: {len(enlarged.words)} words, of which {new} are new and {len(exemplars) - new} made again")


def _make_words(exemplars: Exemplars, options: DictionaryOptions, num_threads: int) -> dict[str, Word]:
    made = map_in_threads(lambda own: make_word(own, options), exemplars.values(), num_threads)
    words = dict(zip(exemplars, made, strict=True))
    if full := [name for name, word in words.items() if len(word.dictionary.atoms) == options.max_atoms]:
        log.info(f"{len(full)} words, such as {full[0]}, are held to --max-atoms {options.max_atoms}")
    return words


def _read_exemplars(
    data: Posteriorgrams, word_list: Path | None, options: DictionaryOptions, num_phones: int | None
) -> tuple[Exemplars, list[np.ndarray]]:
    """The words' exemplars, and the utterances whose transcript is empty."""
    text = data.path / "text"
    for utt in data.feats:
        if utt not in data.text:
            raise InputError(f"{text}: lacks {utt}, which is in feats.scp")
        if len(data.text[utt]) > 1:
            raise InputError(
                f"{text}: {utt} has {len(data.text[utt])} words, but an exemplar is one; cut it in segments"
            )
    lines = [split_fields(line) for line in read_lines(word_list)] if word_list else data.text.values()
    exemplars: Exemplars = {fields[0]: {} for fields in lines if fields}
    if not exemplars:
        raise InputError(f"{word_list or text}: has no words")
    utts = [utt for utt in data.feats if all(word in exemplars for word in data.text[utt])]
    silences, unheard = [], []
    for utt, posteriors in data.read(utts, options.context, num_phones):
        if len(posteriors) and options.pause_column >= posteriors.shape[1]:
            raise InputError(f"--pause-column {options.pause_column}: {data.path} has {posteriors.shape[1]} columns")
        if len(posteriors) and not data.text[utt]:
            silences.append(posteriors)
        elif len(posteriors) and spoken_span(posteriors, options.pause_column).stop:
            exemplars[data.text[utt][0]][utt] = posteriors
        else:
            unheard.append(utt)
    for word in [word for word, own in exemplars.items() if not own]:
        said = [utt for utt, words in data.text.items() if words == [word]]
        cause = "is all silence" if said and said[0] in unheard else "has no features"
        raise InputError(f"{text}: {word} has no exemplars: " + (f"{said[0]} {cause}" if said else "nobody says it"))
    if unheard:
        log.warning(f"{data.path}: {len(unheard)} utterances are all silence and are not used, such as {unheard[0]}")
    return exemplars, silences
