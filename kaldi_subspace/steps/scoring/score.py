"""Scores a decode directory as Kaldi's `steps/scoring/score_kaldi_wer.sh` does, into the same files."""

import logging
import os
import shutil
import subprocess
from collections.abc import Iterable
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.best_path import best_words
from kaldi_subspace.hmm.error_rates import Errors, count_errors, percent
from kaldi_subspace.hmm.options import ScoringOptions
from kaldi_subspace.hmm.trellis import as_trellis
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.symbols import read_symbols
from kaldi_subspace.io.text import decode, encode, split_fields, write_lines
from kaldi_subspace.steps.archives import job_archives, read_archives
from kaldi_subspace.steps.scoring.details import Transcripts, summed, write_details

log = logging.getLogger(__name__)

Setting = tuple[int, float]  # language-model weight, word insertion penalty


def remove_scores(decode_dir: Path) -> None:
    """Scores of other lattices or other weights would be picked up by `grep WER wer_* | utils/best_wer.sh`."""
    for stale in [*decode_dir.glob("wer_[0-9]*"), *decode_dir.glob("cer_[0-9]*")]:
        stale.unlink()
    scoring = decode_dir / "scoring_kaldi"
    if scoring.is_symlink():
        scoring.unlink()
    elif scoring.exists():
        shutil.rmtree(scoring)


def check_references(data: DataDir) -> None:
    if not any(utterance in data.text for utterance in data.feats):
        raise InputError(f"{data.path / 'text'}: has none of the utterances in feats.scp; fix it, or --skip-scoring")


def score(data: DataDir, symbols_dir: Path, decode_dir: Path, options: ScoringOptions, acwt: float) -> str:
    """Try every weight and penalty. Returns the line of `scoring_kaldi/best_wer`."""
    weights = options.lm_weights(acwt)
    settings = [(weight, float(penalty)) for penalty in options.word_ins_penalty for weight in weights]
    return score_hypotheses(data, decode_dir, _best_hypotheses(decode_dir, symbols_dir / "words.txt", settings))


def score_hypotheses(data: DataDir, decode_dir: Path, found: dict[Setting, Transcripts]) -> str:
    """As `score`, given each setting's hypotheses."""
    settings, weights = list(found), sorted({weight for weight, _ in found})
    references = _filtered(data.text, "ref")
    hypotheses = {setting: _filtered(transcripts, "hyp") for setting, transcripts in found.items()}
    _check_coverage(references, hypotheses[settings[0]], data.path / "text", decode_dir)

    remove_scores(decode_dir)
    scoring_dir = decode_dir / "scoring_kaldi"
    _write(scoring_dir / "test_filt.txt", _lines(references))
    known: dict[tuple[str, tuple[str, ...]], Errors] = {}  # most settings agree on most utterances
    results = []
    for (weight, penalty), transcripts in hypotheses.items():
        keys = [(utterance, tuple(transcripts[utterance])) for utterance in references if utterance in transcripts]
        known |= {key: count_errors(references[key[0]], key[1]) for key in keys if key not in known}
        errors = [known[key] for key in keys]
        report, path = _report(errors, len(references) - len(errors)), decode_dir / f"wer_{weight}_{penalty}"
        _write(scoring_dir / f"penalty_{penalty}" / f"{weight}.txt", _lines(transcripts))
        _write(path, report)
        results.append((summed(errors).total, f"{report[0]} {path}", weight, penalty))

    fewest, best_line, weight, penalty = min(results, key=lambda result: result[0])
    details = scoring_dir / "wer_details"
    _write(details / "lmwt", [str(weight)])
    _write(details / "wip", [str(penalty)])
    interval = write_details(details, references, hypotheses[weight, penalty], data.utt2spk)
    _write(scoring_dir / "best_wer", [best_line])
    log.info("error rate %.2f%%, 95%% interval %.2f to %.2f, at weight %d and penalty %s", *interval, weight, penalty)
    best_weights = {result[2] for result in results if result[0] == fewest}
    if len(weights) > 2 and best_weights in ({weights[0]}, {weights[-1]}):
        log.info(
            "the best weight is at the edge of the range, %d to %d; see --min-lmwt, --max-lmwt", weights[0], weights[-1]
        )
    return best_line


def score_transcripts(data: DataDir, decode_dir: Path, found: dict[str, Transcripts]) -> tuple[str, str]:
    """For a search with no lattices, by the name of each setting. Returns the best, and the line of `best_wer`."""
    references, details = _filtered(data.text, "ref"), decode_dir / "scoring_kaldi/wer_details"
    hypotheses = {setting: _filtered(transcripts, "hyp") for setting, transcripts in found.items()}
    _check_coverage(references, next(iter(hypotheses.values())), data.path / "text", decode_dir)
    results = []
    for setting, own in hypotheses.items():
        errors = [count_errors(words, own[utterance]) for utterance, words in references.items() if utterance in own]
        report, path = _report(errors, len(references) - len(errors)), decode_dir / f"wer_{setting}"
        _write(path, report)
        results.append((summed(errors).total, setting, f"{report[0]} {path}"))
    fewest = min(results)[0]
    tied = [result for result in results if result[0] == fewest]
    _, best, line = tied[(len(tied) - 1) // 2]  # the middle of a range of equally good penalties is the safest
    _write(details / "setting", [best])
    write_details(details, references, hypotheses[best], data.utt2spk)
    _write(details.parent / "best_wer", [line])
    return best, line


def _best_hypotheses(decode_dir: Path, words_path: Path, settings: list[Setting]) -> dict[Setting, Transcripts]:
    spelling = {number: word for word, number in read_symbols(words_path).items()}
    hypotheses: dict[Setting, Transcripts] = {setting: {} for setting in settings}
    for archive, utterance, lattice in read_archives(job_archives(decode_dir, "lat"), "lattice"):
        try:
            trellis = as_trellis(lattice)
        except InputError as error:
            raise InputError(f"{archive}: {utterance}: {error}") from None
        if not trellis.num_states:
            log.warning("%s: %s: the lattice is empty", archive, utterance)
            continue
        if unknown := set(trellis.word.tolist()).difference(spelling, [0]):
            raise InputError(f"{archive}: {utterance}: has word id {min(unknown)}, which {words_path} lacks")
        spelled: dict[tuple[int, ...], list[str]] = {}
        for (weight, penalty), transcripts in hypotheses.items():
            words = tuple(best_words(trellis, 1 / weight, penalty))
            if words not in spelled:
                spelled[words] = [spelling[word] for word in words]
            transcripts[utterance] = spelled[words]
    return hypotheses


def _filtered(transcripts: Transcripts, side: str) -> Transcripts:
    """Through the recipe's own text normalisation, where the working directory has one."""
    filters = [f"local/wer_{side}_filter", "local/wer_output_filter"]
    program = next((path for path in filters if os.path.isfile(path) and os.access(path, os.X_OK)), None)
    if program is None:
        return transcripts
    text = encode("".join(line + "\n" for line in _lines(transcripts)))
    done = subprocess.run(["bash", "-c", program], input=text, capture_output=True)  # it may lack a #! line
    if done.returncode != 0:
        raise InputError(f"{program} failed with status {done.returncode}: {decode(done.stderr).strip()[-300:]}")
    rows = (split_fields(line) for line in decode(done.stdout).split("\n"))
    return {row[0]: row[1:] for row in rows if row}


def _check_coverage(references: Transcripts, hypotheses: Transcripts, text: Path, decode_dir: Path) -> None:
    if not any(utterance in references for utterance in hypotheses):
        raise InputError(
            f"{decode_dir}: its lattices are of another data set: they start with {next(iter(hypotheses), 'nothing')}, "
            f"and {text} with {next(iter(references), 'nothing')}"
        )
    if absent := [utterance for utterance in references if utterance not in hypotheses]:
        log.warning(
            "%d utterances of %s have no lattice and are not scored; the first is %s", len(absent), text, absent[0]
        )
    if extra := [utterance for utterance in hypotheses if utterance not in references]:
        log.warning(
            "%d decoded utterances are not in %s and are not scored; the first is %s", len(extra), text, extra[0]
        )


def _report(errors: list[Errors], num_absent: int) -> list[str]:
    """The three lines of Kaldi's `compute-wer --mode=present`."""
    total, wrong = summed(errors), sum(utterance.total > 0 for utterance in errors)
    return [
        f"%WER {percent(total.total, total.words):.2f} [ {total.total} / {total.words}, {total.insertions} ins, "
        f"{total.deletions} del, {total.substitutions} sub ]" + " [PARTIAL]" * bool(num_absent),
        f"%SER {percent(wrong, len(errors)):.2f} [ {wrong} / {len(errors)} ]",
        f"Scored {len(errors)} sentences, {num_absent} not present in hyp.",
    ]


def _lines(transcripts: Transcripts) -> Iterable[str]:
    return (" ".join([utterance, *words]) for utterance, words in transcripts.items())


def _write(path: Path, lines: Iterable[str]) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    write_lines(path, lines)
