"""`scoring_kaldi/wer_details`: where the best setting's errors are, and how sure its error rate is."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.error_rates import (
    Errors,
    Estimate,
    align_words,
    count_errors,
    percent,
    resampled_rates,
    with_interval,
)
from kaldi_subspace.io.text import read_lines, split_fields, write_lines

Transcripts = dict[str, list[str]]

_OPERATIONS = {"C": "correct", "S": "substitution", "I": "insertion", "D": "deletion"}


def summed(errors: Iterable[Errors]) -> Errors:
    return Errors(*map(sum, zip(Errors(0, 0, 0, 0), *errors, strict=True)))


def write_details(
    directory: Path, references: Transcripts, hypotheses: Transcripts, utt2spk: dict[str, str]
) -> Estimate:
    """Write `per_utt`, `per_spk`, `ops` and `wer_bootci` in Kaldi's layouts, and return the error rate."""
    per_utt: list[str] = []
    errors: dict[str, Errors] = {}
    operations: Counter[tuple[str, str, str]] = Counter()
    for utterance, reference in references.items():
        if utterance not in hypotheses:
            continue
        columns = align_words(reference, hypotheses[utterance])
        if columns is None:
            errors[utterance] = count_errors(reference, hypotheses[utterance])
        else:
            operations.update(columns)
            errors[utterance] = Errors(*(sum(column[2] == kind for column in columns) for kind in _OPERATIONS))
            for row, name in enumerate(("ref", "hyp", "op ")):
                cells = (_centred(column[row], max(map(len, column))) for column in columns)
                per_utt.append(f"{utterance} {name}  {'  '.join(cells)}")
        per_utt.append(f"{utterance} #csid {' '.join(map(str, errors[utterance]))}")
    write_lines(directory / "per_utt", per_utt)
    write_lines(directory / "per_spk", _per_speaker(errors, utt2spk))
    write_lines(directory / "ops", _operation_lines(operations))

    wrong, words = np.array([(counts.total, counts.words) for counts in errors.values()]).T
    rate = with_interval(percent(wrong.sum(), words.sum()), resampled_rates(wrong[:, None], words))
    write_lines(directory / "wer_bootci", ["Set1: %WER {:.2f} 95% Conf Interval [ {:.2f}, {:.2f} ]".format(*rate)])
    return rate


def _centred(text: str, width: int) -> str:
    return (text + " " * ((width - len(text)) // 2)).rjust(width)


def _per_speaker(errors: dict[str, Errors], utt2spk: dict[str, str]) -> list[str]:
    by_speaker: dict[str, list[Errors]] = {}
    for utterance, counts in errors.items():
        by_speaker.setdefault(utt2spk.get(utterance, utterance), []).append(counts)
    rows = [["SPEAKER", "id", "#SENT", "#WORD", "Corr", "Sub", "Ins", "Del", "Err", "S.Err"]]
    for speaker, utterances in [*sorted(by_speaker.items()), ("SUM", list(errors.values()))]:
        total, wrong = summed(utterances), sum(counts.total > 0 for counts in utterances)
        sizes, parts = [str(len(utterances)), str(total.words)], [*total, total.total]
        rates = [*(percent(part, total.words) for part in parts), percent(wrong, len(utterances))]
        rows.append([speaker, "raw", *sizes, *map(str, [*parts, wrong])])
        rows.append([speaker, "sys", *sizes, *(f"{rate:.2f}" for rate in rates)])
    width = max(15, *map(len, by_speaker))
    return [f"{row[0]:<{width}} {row[1]:<3} " + " ".join(f"{cell:>10}" for cell in row[2:]) for row in rows]


def _operation_lines(operations: Counter[tuple[str, str, str]]) -> list[str]:
    rows = sorted((_OPERATIONS[kind], -count, said, heard) for (said, heard, kind), count in operations.items())
    width = max((len(word) for row in rows for word in row[2:]), default=0)
    return [f"{kind:<13} {said:>{width}}    {heard:>{width}}    {-count:>4}" for kind, count, said, heard in rows]


def read_errors(decode_dir: Path) -> dict[str, Errors]:
    """Each utterance's counts at the best setting, as our scoring or Kaldi's left them."""
    path = decode_dir / "scoring_kaldi/wer_details/per_utt"
    if not path.is_file():
        raise InputError(f"{path}: no such file; score {decode_dir} first")
    errors = {}
    for fields in map(split_fields, read_lines(path)):
        if fields[1:2] == ["#csid"]:
            if len(fields) != 6 or not all(field.isdecimal() for field in fields[2:]):
                raise InputError(f"{path}: {fields[0]}: expected four counts after #csid")
            errors[fields[0]] = Errors(*map(int, fields[2:]))
    if not errors:
        raise InputError(f"{path}: has no #csid line")
    return errors
