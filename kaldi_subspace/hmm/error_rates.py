"""Word errors as Kaldi counts them, and bootstrap intervals (Bisani and Ney, 2004)."""

from collections.abc import Sequence
from typing import NamedTuple

import kaldialign
import numpy as np

GAP = "***"
_MAX_ALIGNED_CELLS = 50_000_000  # aligning takes memory for each pair of a reference word and a hypothesis word
_REPLICATIONS = 10_000
_DRAWS_AT_ONCE = 1 << 20


class Errors(NamedTuple):
    correct: int
    substitutions: int
    insertions: int
    deletions: int

    @property
    def total(self) -> int:
        return self.substitutions + self.insertions + self.deletions

    @property
    def words(self) -> int:
        """The length of the reference."""
        return self.correct + self.substitutions + self.deletions


class Estimate(NamedTuple):
    """A percentage and its 95% interval."""

    value: float
    low: float
    high: float


def count_errors(reference: Sequence[str], hypothesis: Sequence[str]) -> Errors:
    counts = kaldialign.edit_distance(reference, hypothesis)
    return Errors(len(reference) - counts["sub"] - counts["del"], counts["sub"], counts["ins"], counts["del"])


def align_words(reference: Sequence[str], hypothesis: Sequence[str]) -> list[tuple[str, str, str]] | None:
    """(reference word or GAP, hypothesis word or GAP, one of "CSID") in order; None for a very long utterance."""
    if len(reference) * len(hypothesis) > _MAX_ALIGNED_CELLS:
        return None
    return [
        (said or GAP, heard or GAP, "I" if not said else "D" if not heard else "C" if said == heard else "S")
        for said, heard in kaldialign.align(reference, hypothesis, "")
    ]


def percent(count: float, total: float) -> float:
    return 100 * count / total if total else 0.0 if count == 0 else float("inf")


def resampled_rates(errors: np.ndarray, words: np.ndarray) -> np.ndarray:
    """Error rates [replications, systems] on test sets drawn with replacement, the same ones for every system.

    `errors` is [units, systems] and `words` is [units]. A unit is an utterance or a speaker.
    """
    generator, units = np.random.default_rng(0), len(words)
    step = max(1, _DRAWS_AT_ONCE // units)
    rates = []
    for start in range(0, _REPLICATIONS, step):
        drawn = generator.integers(units, size=(min(step, _REPLICATIONS - start), units))
        totals = np.stack([column[drawn].sum(axis=1) for column in errors.T], axis=1)
        rates.append(100 * totals / np.maximum(words[drawn].sum(axis=1, keepdims=True), 1))
    return np.concatenate(rates)


def with_interval(value: float, resampled: np.ndarray) -> Estimate:
    """1.96 bootstrap standard deviations to each side, as Kaldi's `compute-wer-bootci`."""
    margin = 1.96 * float(resampled.std())
    return Estimate(value, value - margin, value + margin)
