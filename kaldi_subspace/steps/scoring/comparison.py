"""Error rates of several decodings of one test set, with intervals and a paired bootstrap test against the first."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.error_rates import Errors, Estimate, percent, resampled_rates, with_interval
from kaldi_subspace.io.text import read_keyed_lines
from kaldi_subspace.steps.scoring.details import read_errors


class Comparison(NamedTuple):
    decode_dir: Path
    rate: Estimate
    change: Estimate  # in points, from the first directory's rate
    p_value: float  # two-sided, for no change


def compare(decode_dirs: Sequence[Path], utt2spk: Path | None = None) -> list[Comparison]:
    """With `utt2spk`, speakers are resampled instead of utterances, which allows for errors that go by speaker."""
    systems = [read_errors(directory) for directory in decode_dirs]
    for directory, system in zip(decode_dirs[1:], systems[1:], strict=True):
        _check_paired(systems[0], system, decode_dirs[0], directory)
    units = utterances = sorted(systems[0])
    if utt2spk is not None:
        speakers = read_keyed_lines(utt2spk, "a speaker")
        if unknown := [utterance for utterance in utterances if utterance not in speakers]:
            raise InputError(f"{utt2spk}: has no speaker for {unknown[0]}, which {decode_dirs[0]} scored")
        units = [speakers[utterance] for utterance in utterances]
    names, unit_of = np.unique(units, return_inverse=True)
    if len(names) < 2:
        raise InputError(f"{decode_dirs[0]}: resampling needs more than one {'speaker' if utt2spk else 'utterance'}")
    words = np.bincount(unit_of, [systems[0][utterance].words for utterance in utterances])
    errors = np.stack([np.bincount(unit_of, [system[utt].total for utt in utterances]) for system in systems], axis=1)

    rates = [percent(total, words.sum()) for total in errors.sum(axis=0)]
    resampled = resampled_rates(errors, words)
    comparisons = []
    for directory, rate, draws in zip(decode_dirs, rates, resampled.T, strict=True):
        changes = draws - resampled[:, 0]
        rarer_side = min(np.count_nonzero(changes >= 0), np.count_nonzero(changes <= 0))
        p_value = min(1.0, 2 * (rarer_side + 1) / (len(changes) + 1))
        comparisons.append(
            Comparison(directory, with_interval(rate, draws), with_interval(rate - rates[0], changes), p_value)
        )
    return comparisons


def _check_paired(first: dict[str, Errors], other: dict[str, Errors], first_dir: Path, other_dir: Path) -> None:
    if unpaired := sorted(first.keys() ^ other.keys()):
        raise InputError(
            f"{other_dir}: scored {len(other)} utterances and {first_dir} {len(first)}, "
            f"but a paired test needs the same ones; only one has {unpaired[0]}"
        )
    for utterance, counts in first.items():
        if counts.words != other[utterance].words:
            raise InputError(
                f"{other_dir}: {utterance}: its reference has {other[utterance].words} words, "
                f"but {counts.words} in {first_dir}"
            )


def as_table(comparisons: Sequence[Comparison]) -> list[str]:
    lines = [f"{'%WER':>6}  {'95% interval':<16}  {'change':>6}  {'95% interval':<16}  {'p':>6}  directory"]
    for position, (directory, rate, change, p_value) in enumerate(comparisons):
        paired = f"{change.value:+6.2f}  [{change.low:+6.2f}, {change.high:+6.2f}]  {p_value:6.4f}" if position else ""
        lines.append(f"{rate.value:6.2f}  [{rate.low:6.2f}, {rate.high:6.2f}]  {paired:<32}  {directory}")
    return lines
