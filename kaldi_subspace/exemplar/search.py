"""The Viterbi search for connected words, over whole segments so that it can judge their durations.

Any word may follow any other, with or without a pause. A word's cost over d frames is the sum of

    - its log posteriors,
    the word penalty,
    the duration penalty, for each frame by which d is outside the word's range, and
    the order weight times the squared differences between its places and an even rise from 0 to 1.

The last is not in the thesis. It uses the ladder of section 4.4.4.1, which a word that is said twice climbs twice.
"""

from typing import NamedTuple

import numpy as np

from kaldi_subspace.compiled import kernel
from kaldi_subspace.exemplar.evidence import Evidence

_STRETCH = 3  # no word lasts more than this many times its longest exemplar


class Segment(NamedTuple):
    word: int
    start: int
    end: int


def best_segments(
    evidence: Evidence, durations: np.ndarray, word_penalty: float, duration_penalty: float, order_weight: float
) -> list[Segment]:
    """The words of the cheapest path, without its pauses. `durations` [words, 2] holds each word's range in frames."""
    places = evidence.places.T.astype(np.float64)
    terms = np.stack(
        [order_weight * places**2 - evidence.log_posteriors.T, places, places * np.arange(places.shape[1])]
    )
    terms[0, -1] = -evidence.log_posteriors[:, -1]
    sums = np.pad(terms.cumsum(axis=2), ((0, 0), (0, 0), (1, 0)))
    words, starts = _search(sums, durations, float(word_penalty), float(duration_penalty), float(order_weight))
    segments, end = [], places.shape[1]
    while end:
        if words[end] < len(durations):
            segments.append(Segment(int(words[end]), int(starts[end]), end))
        end = int(starts[end])
    return segments[::-1]


@kernel
def _search(
    sums: np.ndarray, durations: np.ndarray, word_penalty: float, duration_penalty: float, order_weight: float
) -> tuple[np.ndarray, np.ndarray]:
    """For each end, the last word of the best path to it and where that starts. `sums` is [3, words + 1, T + 1]."""
    pause, count = len(durations), sums.shape[2]
    best, words, starts = np.zeros(count), np.zeros(count, np.int64), np.zeros(count, np.int64)
    for end in range(1, count):
        best[end], words[end], starts[end] = (
            best[end - 1] + sums[0, pause, end] - sums[0, pause, end - 1],
            pause,
            end - 1,
        )
        for word in range(pause):
            shortest, longest = durations[word, 0], durations[word, 1]
            for start in range(max(0, end - _STRETCH * longest), end):
                length = end - start
                # With r = (t - start + 1/2) / length: the sum of (place - r)^2, whose first term is in sums[0].
                plain, timed = sums[1, word, end] - sums[1, word, start], sums[2, word, end] - sums[2, word, start]
                order = length / 3 - 1 / (12 * length) - 2 * (timed - (start - 0.5) * plain) / length
                cost = best[start] + sums[0, word, end] - sums[0, word, start] + word_penalty + order_weight * order
                cost += duration_penalty * max(shortest - length, length - longest, 0)
                if cost < best[end]:
                    best[end], words[end], starts[end] = cost, word, start
    return words, starts
