import itertools

import numpy as np
import pytest

from kaldi_subspace.hmm.ngrams import estimate_arpa


def scorer(lines):
    """The ARPA format's back-off rule."""
    rows = [line.split("\t") for line in lines if "\t" in line]
    entries = {tuple(row[1].split()): (10 ** float(row[0]), 10 ** float([*row, 0][2])) for row in rows}

    def probability(*ngram):
        if ngram in entries:
            return entries[ngram][0]
        return entries.get(ngram[:-1], (0, 1))[1] * probability(*ngram[1:])

    return probability


@pytest.mark.parametrize("order", [1, 2, 3])
def test_every_history_has_a_distribution(order):
    random = np.random.default_rng(order)
    probability = scorer(estimate_arpa([random.choice(list("abcd"), length) for length in range(7)], order))
    for history in itertools.product(["<s>", *"abcd"], repeat=order - 1):
        assert sum(probability(*history, word) for word in ["</s>", *"abcd"]) == pytest.approx(1, abs=1e-5)


def test_witten_bell_by_hand():
    probability = scorer(estimate_arpa([["a", "a"], ["a", "b"]], 2))
    unigram = (1 + 3 / 3) / (6 + 3)
    assert probability("b") == pytest.approx(unigram, rel=1e-5)
    assert probability("a", "b") == pytest.approx((1 + 3 * unigram) / (3 + 3), rel=1e-5)
    assert probability("<s>", "b") == pytest.approx(unigram / (2 + 1), rel=1e-5)
