import numpy as np
import pytest

from kaldi_subspace.errors import InputError
from kaldi_subspace.sparse.group_lasso import GroupLasso, collaborative_lasso
from kaldi_subspace.sparse.lasso import lasso

SIZES = [5, 1, 0, 8, 6, 10]
GROUP_OF = np.repeat(np.arange(len(SIZES)), SIZES)


@pytest.fixture
def problem():
    """Signals made of groups 0 and 4, with noise."""
    rng = np.random.default_rng(0)
    atoms = rng.standard_normal((30, 25))
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    planted = rng.standard_normal((12, 30)) * np.isin(GROUP_OF, [0, 4])
    return planted @ atoms + 0.05 * rng.standard_normal((12, 25)), atoms


def violation(signals, atoms, codes, group_penalty, penalty, nonnegative):
    """The distance from zero to the subdifferential, for signals that share their groups."""
    worst = 0
    for group in np.unique(GROUP_OF):
        part, pull = codes[:, group == GROUP_OF], (signals - codes @ atoms) @ atoms[group == GROUP_OF].T
        beyond_l1 = np.maximum((pull if nonnegative else np.abs(pull)) - penalty, 0)
        if part.any():
            slope = pull - group_penalty * part / np.linalg.norm(part) - penalty * np.sign(part)
            worst = max(worst, np.abs(np.where(part != 0, slope, beyond_l1)).max())
        else:
            worst = max(worst, np.linalg.norm(beyond_l1) - group_penalty)
    return worst


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("penalties", [(0.4, 0), (0.2, 0.1), (0.01, 0.01)])
def test_optimality_conditions(problem, penalties, nonnegative):
    signals, atoms = problem
    codes = GroupLasso(atoms, SIZES, *penalties, nonnegative=nonnegative).code(signals).toarray()
    for t in range(len(signals)):
        assert violation(signals[[t]], atoms, codes[[t]], *penalties, nonnegative) < 2e-3
    shared = collaborative_lasso(signals, atoms, SIZES, *penalties, nonnegative=nonnegative)
    assert violation(signals, atoms, shared, *penalties, nonnegative) < 2e-3
    assert min(codes.min(), shared.min()) >= 0 or not nonnegative


@pytest.mark.parametrize("candidates", [None, np.tile([4, 2, 0], (12, 1))])
@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("penalty", [0, 0.1])
def test_equals_spams(problem, penalty, nonnegative, candidates):
    pytest.importorskip("spams")
    signals, atoms = problem
    ours, theirs = (
        GroupLasso(atoms, SIZES, 0.3, penalty, nonnegative=nonnegative, tolerance=1e-5, solver=name)
        .code(signals, candidates)
        .toarray()
        for name in ("native", "spams")
    )
    np.testing.assert_allclose(ours, theirs, atol=5e-3)


def test_groups_of_one_are_the_lasso(problem):
    signals, atoms = problem
    codes = GroupLasso(atoms, [1] * 30, 0.2, 0.1, tolerance=1e-6).code(signals).toarray()
    np.testing.assert_allclose(codes, lasso(signals, atoms, 0.3), atol=1e-3)


def test_collaborative_lasso_equals_spams_on_the_stacked_problem(problem):
    pytest.importorskip("spams")
    signals, atoms = problem[0][:4], problem[1]
    stacked = GroupLasso(np.kron(atoms, np.eye(4)), 4 * np.array(SIZES), 0.5, 0.1, solver="spams")
    expected = stacked.code(signals.T.reshape(1, -1)).toarray().reshape(30, 4).T
    np.testing.assert_allclose(collaborative_lasso(signals, atoms, SIZES, 0.5, 0.1), expected, atol=5e-3)


def test_collaboration_finds_the_planted_groups(problem):
    codes = collaborative_lasso(*problem, SIZES, 1.5, 0.05)
    assert set(GROUP_OF[codes.any(axis=0)]) == {0, 4}


def test_candidates_act_as_a_smaller_dictionary(problem):
    signals, atoms = problem
    allowed = np.isin(GROUP_OF, [0, 5])
    codes = GroupLasso(atoms, SIZES, 0.2).code(signals, np.tile([5, 0], (12, 1))).toarray()
    assert not codes[:, ~allowed].any()
    smaller = GroupLasso(atoms[allowed], [5, 10], 0.2).code(signals).toarray()
    np.testing.assert_allclose(codes[:, allowed], smaller, atol=1e-3)


def test_zero_signals_and_none(problem):
    signals, atoms = problem
    for empty in (0 * signals, signals[:0]):
        assert GroupLasso(atoms, SIZES, 0.1).code(empty).nnz == 0
        assert not collaborative_lasso(empty, atoms, SIZES, 0.1).any()


def test_bad_groups_are_refused(problem):
    signals, atoms = problem
    with pytest.raises(InputError, match="30 atoms, not to 9"):
        GroupLasso(atoms, [4, 5], 0.1)
    with pytest.raises(InputError, match="among the 6 groups"):
        GroupLasso(atoms, SIZES, 0.1).code(signals, np.full((12, 1), 6))
    with pytest.raises(InputError, match="dimension 3, but the atoms 25"):
        GroupLasso(atoms, SIZES, 0.1).code(signals[:, :3])
