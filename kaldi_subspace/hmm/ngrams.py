"""A small n-gram language model from transcripts, with interpolated Witten-Bell smoothing."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence

from kaldi_subspace.hmm.lexicon import SENTENCE_END, SENTENCE_START

Ngram = tuple[str, ...]


def estimate_arpa(sentences: Iterable[Sequence[str]], order: int) -> list[str]:
    """The lines of an ARPA file, over the words of `sentences`.

    p(w | h) = (c(h w) + n(h) p(w | shorter h)) / (c(h) + n(h)), where n(h) different words follow h.
    """
    followers: defaultdict[Ngram, Counter[str]] = defaultdict(Counter)
    for sentence in sentences:
        words = (SENTENCE_START, *sentence, SENTENCE_END)
        for position in range(1, len(words)):
            for start in range(max(position - order + 1, 0), position + 1):
                followers[words[start:position]][words[position]] += 1
    probabilities: dict[Ngram, float] = {(SENTENCE_START,): 1e-99}
    backoffs: dict[Ngram, float] = {}
    for history in sorted(followers, key=len):
        counts = followers[history]
        total = counts.total() + len(counts)
        backoffs[history] = len(counts) / total
        for word, count in counts.items():
            shorter = probabilities[(*history[1:], word)] if history else 1 / len(counts)
            probabilities[(*history, word)] = count / total + backoffs[history] * shorter

    sizes = sorted(Counter(map(len, probabilities)).items())
    lines = ["\\data\\", *(f"ngram {length}={count}" for length, count in sizes)]
    for length, _ in sizes:
        lines += ["", f"\\{length}-grams:"]
        for ngram in sorted(ngram for ngram in probabilities if len(ngram) == length):
            backoff = f"\t{math.log10(backoffs[ngram]):.6f}" if ngram in backoffs else ""
            lines.append(f"{math.log10(probabilities[ngram]):.6f}\t{' '.join(ngram)}{backoff}")
    return [*lines, "", "\\end\\"]
