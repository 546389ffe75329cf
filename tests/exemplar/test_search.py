"""Dynamic time warping and the Viterbi search, against trying every path."""

from functools import cache

import numpy as np
import pytest
from scipy.spatial.distance import cosine, sqeuclidean
from scipy.stats import entropy

from kaldi_subspace.exemplar.dtw import warped_distances
from kaldi_subspace.exemplar.evidence import Evidence
from kaldi_subspace.exemplar.options import DISTANCES
from kaldi_subspace.exemplar.search import best_segments

FORMULAS = {
    "euclidean": sqeuclidean,
    "cosine": lambda p, q: -np.log(1 - cosine(p, q)),
    "dot": lambda p, q: -np.log(p @ q),
    "hellinger": lambda p, q: sqeuclidean(p**0.5, q**0.5),
    "bhattacharyya": lambda p, q: -np.log(np.sqrt(p * q).sum()),
    "kl": lambda p, q: entropy(q, p),
    "symmetric-kl": lambda p, q: entropy(q, p) + entropy(p, q),
    "weighted-kl": lambda p, q: np.average([entropy(q, p), entropy(p, q)], weights=[1 / entropy(q), 1 / entropy(p)]),
}


def warped(test, template, distance):
    @cache
    def cost(t, s):
        if t < 0 or s < 0:
            return 0 if t == s else np.inf
        local = distance(test[t], template[s])
        return min(cost(t - 1, s) + local, cost(t, s - 1) + local, cost(t - 1, s - 1) + 2 * local)

    return cost(len(test) - 1, len(template) - 1) / (len(test) + len(template))


@pytest.mark.parametrize("distance", DISTANCES)
def test_warping_equals_its_recursion(distance):
    rng = np.random.default_rng(0)
    test, *templates = (rng.dirichlet(np.ones(4), length) for length in (6, 1, 9, 4))
    expected = [warped(test, template, FORMULAS[distance]) for template in templates]
    np.testing.assert_allclose(warped_distances(test, templates, distance), expected, rtol=1e-6)


def every_path(start, count, num_words):
    """Lists of (word, start, end); the frames that they leave are pauses."""
    if start == count:
        yield []
        return
    yield from every_path(start + 1, count, num_words)
    for end in range(start + 1, count + 1):
        for rest in every_path(end, count, num_words):
            yield from ([(word, start, end), *rest] for word in range(num_words))


@pytest.mark.parametrize("seed", range(6))
def test_the_search_finds_the_cheapest_path(seed):
    rng = np.random.default_rng(seed)
    evidence = Evidence(rng.dirichlet([1, 1, 0.4], 6), rng.random((6, 3)))
    durations, logs = np.array([[2, 2], [3, 4]]), evidence.log_posteriors
    word_penalty, duration_penalty, order_weight = rng.uniform(-0.5, 1), rng.uniform(0, 1), 2.0 * (seed % 3)

    def cost(path):
        total = -logs[:, -1].sum()
        for word, start, end in path:
            length, (shortest, longest) = end - start, durations[word]
            total += (logs[start:end, -1] - logs[start:end, word]).sum() + word_penalty
            total += duration_penalty * (max(0, shortest - length) + max(0, length - longest))
            total += order_weight * ((evidence.places[start:end, word] - (np.arange(length) + 0.5) / length) ** 2).sum()
        return total

    found = best_segments(evidence, durations, word_penalty, duration_penalty, order_weight)
    assert found and cost(found) == pytest.approx(min(map(cost, every_path(0, 6, 2))))


@pytest.mark.parametrize(("duration_penalty", "order_weight", "count"), [(0, 0, 1), (1, 0, 2), (0, 3, 2)])
def test_duration_or_order_tells_a_word_said_twice(duration_penalty, order_weight, count):
    evidence = Evidence(np.tile([0.9, 0.1], (40, 1)), np.tile(np.linspace(0, 1, 20), (2, 2)).T)
    assert len(best_segments(evidence, np.array([[18, 22]]), 3, duration_penalty, order_weight)) == count
