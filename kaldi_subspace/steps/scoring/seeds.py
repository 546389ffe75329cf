"""Mean error rates of systems that were each trained with several seeds."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kaldi_subspace.hmm.error_rates import resampled_rates, with_interval
from kaldi_subspace.io.text import read_keyed_lines
from kaldi_subspace.steps.scoring.comparison import compare
from kaldi_subspace.steps.scoring.details import read_errors


def compare_seeds(systems: Sequence[Sequence[Path]], utt2spk: Path | None = None) -> list[str]:
    """A table with a line for each system, given as its decode directories.

    The bootstrap draws the test utterances, the same for every system, and each system's seeds. With `utt2spk`, it
    draws that file's groups of utterances.
    """
    runs = [directory for system in systems for directory in system]
    rates = np.array([comparison.rate.value for comparison in compare(runs, utt2spk)])  # refuses different test sets
    scored = [read_errors(directory) for directory in runs]
    errors = np.array([[run[utt].total for run in scored] for utt in scored[0]])
    words = np.array([counts.words for counts in scored[0].values()])
    if utt2spk is not None:
        groups = read_keyed_lines(utt2spk)
        unit_of = np.unique([groups[utt] for utt in scored[0]], return_inverse=True)[1]
        errors, words = np.stack([np.bincount(unit_of, own) for own in errors.T], axis=1), np.bincount(unit_of, words)
    resampled = resampled_rates(errors, words)

    rng = np.random.default_rng(0)
    columns = np.split(np.arange(len(runs)), np.cumsum([len(system) for system in systems])[:-1])
    means = [rates[own].mean() for own in columns]
    draws = [
        np.take_along_axis(resampled, rng.choice(own, (len(resampled), len(own))), axis=1).mean(axis=1)
        for own in columns
    ]
    lines = [f"{'%WER':>6}  {'95% interval':<16}  {'change':>6}  {'95% interval':<16}  system (each seed)"]
    for number, (system, own) in enumerate(zip(systems, columns, strict=True)):
        rate = with_interval(means[number], draws[number])
        change = with_interval(means[number] - means[0], draws[number] - draws[0])
        paired = f"{change.value:+6.2f}  [{change.low:+6.2f}, {change.high:+6.2f}]" if number else ""
        name = os.path.relpath(os.path.commonpath([directory.absolute() for directory in system]))
        each = " ".join(f"{value:.2f}" for value in rates[own])
        lines.append(f"{rate.value:6.2f}  [{rate.low:6.2f}, {rate.high:6.2f}]  {paired:<24}  {name} ({each})")
    return lines
