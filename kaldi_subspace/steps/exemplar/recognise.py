"""Recognises a data directory's words into a decode directory, and scores them as `decode` does."""

import logging
from collections.abc import Callable
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.exemplar.dictionaries import Vocabulary
from kaldi_subspace.exemplar.options import ConnectedOptions, IsolatedOptions
from kaldi_subspace.exemplar.recognition import connected_evidence, error_costs, posterior_costs, template_costs
from kaldi_subspace.exemplar.search import Segment, best_segments
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.text import write_lines
from kaldi_subspace.steps.exemplar.dictionary_files import load_dictionaries
from kaldi_subspace.steps.exemplar.posteriorgrams import Posteriorgrams
from kaldi_subspace.steps.preparation.files import claimed
from kaldi_subspace.steps.running.threads import map_in_threads
from kaldi_subspace.steps.scoring.score import remove_scores, score_transcripts

log = logging.getLogger(__name__)

Recogniser = Callable[[np.ndarray, Vocabulary], list[list[Segment]]]  # an utterance's words, at each setting


def recognise_isolated(
    dict_dir: Path, data_dir: Path, decode_dir: Path, options: IsolatedOptions, nj: int
) -> str | None:
    settings = list(dict.fromkeys(options.distance)) if options.rule == "dtw" else [options.rule]

    def recognise(posteriors: np.ndarray, vocabulary: Vocabulary) -> list[list[Segment]]:
        if options.rule == "dtw":
            costs = [template_costs(posteriors, vocabulary, distance) for distance in settings]
        else:
            costs = [(error_costs if options.rule == "error" else posterior_costs)(posteriors, vocabulary)]
        return [[Segment(int(own.argmin()), 0, len(posteriors))] for own in costs]

    return _run(dict_dir, data_dir, decode_dir, recognise, settings, nj)


def recognise_connected(
    dict_dir: Path, data_dir: Path, decode_dir: Path, options: ConnectedOptions, nj: int
) -> str | None:
    penalties = list(dict.fromkeys(map(float, options.word_ins_penalty)))

    def recognise(posteriors: np.ndarray, vocabulary: Vocabulary) -> list[list[Segment]]:
        evidence = connected_evidence(posteriors, vocabulary, options)
        return [
            best_segments(evidence, vocabulary.durations, penalty, options.duration_penalty, options.order_weight)
            for penalty in penalties
        ]

    return _run(dict_dir, data_dir, decode_dir, recognise, list(map(str, penalties)), nj)


def _run(
    dict_dir: Path, data_dir: Path, decode_dir: Path, recognise: Recogniser, settings: list[str], num_threads: int
) -> str | None:
    """Writes `text` and `ctm` at the best setting. Returns the line of `best_wer`, if there are transcripts."""
    data, (vocabulary, origin) = Posteriorgrams(data_dir), load_dictionaries(dict_dir)
    data.check_origin(origin, dict_dir)
    scored, frame_shift, words = (data_dir / "text").exists(), DataDir(data_dir).frame_shift, list(vocabulary.words)
    if scored:
        _check_references(data, vocabulary, dict_dir)
    elif len(settings) > 1:
        raise InputError(f"{data_dir}: has no text, so it cannot choose among {', '.join(settings)}; give one")

    def one(item: tuple[str, np.ndarray]) -> tuple[str, list[list[Segment]]]:
        utt, posteriors = item
        if not len(posteriors):
            log.warning(f"{data_dir / 'feats.scp'}: {utt} has no frames, so it gets no words")
            return utt, [[] for _ in settings]
        return utt, recognise(posteriors, vocabulary)

    with claimed(decode_dir, "recognize"):
        utterances = data.read(data.feats, vocabulary.options.context, vocabulary.num_phones)
        found = dict(map_in_threads(one, utterances, num_threads))
        hypotheses = {
            setting: {utt: [words[segment.word] for segment in own[index]] for utt, own in found.items()}
            for index, setting in enumerate(settings)
        }
        remove_scores(decode_dir)
        for stale in [*decode_dir.glob("wer_*"), decode_dir / "text", decode_dir / "ctm"]:
            stale.unlink(missing_ok=True)
        best, line = score_transcripts(data, decode_dir, hypotheses) if scored else (settings[0], None)
        ctm = (
            f"{utt} 1 {start * frame_shift:.3f} {(end - start) * frame_shift:.3f} {words[word]}"
            for utt, own in found.items()
            for word, start, end in own[settings.index(best)]
        )
        write_lines(decode_dir / "ctm", ctm)
        write_lines(decode_dir / "text", (" ".join([utt, *own]) for utt, own in hypotheses[best].items()))
    log.info(f"the words of {len(found)} utterances are in {decode_dir / 'text'}")
    return line


def _check_references(data: Posteriorgrams, vocabulary: Vocabulary, dict_dir: Path) -> None:
    text = data.path / "text"
    if not any(utt in data.text for utt in data.feats):
        raise InputError(f"{text}: has none of the utterances in feats.scp; fix it or remove it")
    if unknown := sorted({word for utt in data.feats for word in data.text.get(utt, ())} - set(vocabulary.words)):
        log.warning(
            f"{text}: {unknown[0]} has no exemplars in {dict_dir}, so it cannot be recognised "
            f"({len(unknown)} such words); enroll-words adds them"
        )
