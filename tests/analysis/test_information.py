import numpy as np
import pytest

from kaldi_subspace.analysis.information import PairSums, jackknife_margin, leave_one_out, measures
from tests.analysis.direct import direct_measures, random_case


def summed(posteriors, alignments):
    sums = PairSums()
    for rows, states in zip(posteriors, alignments, strict=True):
        sums.add(rows, states)
    return sums


@pytest.mark.parametrize("seed", range(5))
def test_the_measures_are_the_direct_formulas(seed):
    case = random_case(np.random.default_rng(seed))
    assert measures([summed(*case)]) == pytest.approx(direct_measures(*case), abs=1e-6)


def test_a_binary_symmetric_channel():
    states = np.tile([0, 0, 1, 1], 50)
    found = measures([summed([np.array([[0.89, 0.11], [0.11, 0.89]])[states]], [states])])
    assert found["I(Z;Q)"] == pytest.approx(0.50008, abs=1e-5)  # 1 - H(0.11)
    assert found["I(Z;Qprev|Q)"] == pytest.approx(0, abs=1e-6)


def test_pairs_never_span_two_utterances_and_only_those_seen_are_held():
    alignments = [np.array([0, 0, 0]), np.array([3999, 3999])]
    sums = summed([np.full((len(ali), 4000), 1 / 4000) for ali in alignments], alignments)
    assert sums.num_pairs == 2
    assert sum(row.nbytes for rows in sums.rows.values() for row in rows.values()) == 4 * 4000 * 4


def test_shrunken_sums_are_smaller_and_measure_the_same():
    posteriors, alignments = random_case(np.random.default_rng(0))
    posteriors = [np.pad(rows, ((0, 0), (0, 200)), constant_values=1e-20) for rows in posteriors]
    sums = summed(posteriors[1:], alignments[1:])
    sums.shrink()
    assert max(row.nbytes for rows in sums.rows.values() for row in rows.values()) == 6 * 8
    sums.add(posteriors[0], alignments[0])
    assert measures([sums]) == pytest.approx(direct_measures(posteriors, alignments), abs=1e-6)


def test_leaving_out_a_part_is_measuring_the_others():
    rng = np.random.default_rng(0)
    cases = [random_case(rng) for _ in range(3)]
    for number, row in enumerate(leave_one_out([summed(*case) for case in cases])):
        first, second = cases[:number] + cases[number + 1 :]
        assert row == pytest.approx(
            list(direct_measures(first[0] + second[0], first[1] + second[1]).values()), abs=1e-6
        )


def test_the_jackknife_of_a_mean_is_students_interval():
    from scipy import stats

    values = np.random.default_rng(0).normal(size=10)
    expected = stats.ttest_1samp(values, 0).confidence_interval().high - values.mean()
    assert jackknife_margin((values.sum() - values) / 9) == pytest.approx(expected)
