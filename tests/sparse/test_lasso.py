import sys

import numpy as np
import pytest
from scipy.sparse import csr_array

from kaldi_subspace.errors import InputError
from kaldi_subspace.sparse.lasso import lasso
from kaldi_subspace.sparse.omp import omp


def problem(kind, seed=0):
    rng = np.random.default_rng(seed)
    if kind == "posteriors":  # nearly parallel, as a senone's atoms are
        rows = rng.dirichlet(np.r_[3, np.full(29, 0.03)], 160)
    else:
        rows = rng.standard_normal((160, {"overcomplete": 8, "undercomplete": 200, "repeated": 20}[kind]))
    signals, atoms = rows[:40], rows[40:] / np.linalg.norm(rows[40:], axis=1, keepdims=True)
    if kind == "repeated":
        atoms[1::3], atoms[2::3], atoms[0] = atoms[::3], -atoms[::3], 0
    return signals, atoms


def objective(signals, atoms, codes, penalty):
    return ((signals - codes @ atoms) ** 2).sum(axis=1) / 2 + penalty * np.abs(codes).sum(axis=1)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("penalty", [0.001, 0.1])
@pytest.mark.parametrize("kind", ["posteriors", "overcomplete", "undercomplete", "repeated"])
def test_lasso_meets_its_optimality_conditions(kind, penalty, nonnegative):
    signals, atoms = problem(kind)
    codes = lasso(signals, atoms, penalty, nonnegative=nonnegative)
    correlations = (signals - codes @ atoms) @ atoms.T
    assert codes.any() and (codes.min() >= 0 or not nonnegative)
    assert (correlations if nonnegative else np.abs(correlations)).max() < penalty + 1e-4
    np.testing.assert_allclose(correlations[codes != 0], penalty * np.sign(codes[codes != 0]), atol=1e-4)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_lasso_equals_scikit_learn(nonnegative):
    linear_model = pytest.importorskip("sklearn.linear_model")
    signals, atoms = problem("undercomplete")
    reference = linear_model.Lasso(0.3 / atoms.shape[1], fit_intercept=False, positive=nonnegative, tol=1e-10)
    expected = reference.fit(atoms.T, signals.T).coef_
    np.testing.assert_allclose(lasso(signals, atoms, 0.3, nonnegative=nonnegative), expected, atol=1e-4)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("kind", ["posteriors", "overcomplete"])
def test_lasso_reaches_the_objective_of_spams(kind, nonnegative):
    pytest.importorskip("spams")
    signals, atoms = problem(kind)
    ours, theirs = (lasso(signals, atoms, 0.1, nonnegative=nonnegative, solver=name) for name in ("native", "spams"))
    ratios = objective(signals, atoms, ours, 0.1) / objective(signals, atoms, theirs, 0.1)
    assert ratios.max() < 1 + 1e-5 and np.median(ratios) > 1 - 1e-4  # in float32, LARS loses its path on the odd signal


@pytest.mark.parametrize("kind", ["posteriors", "overcomplete", "repeated"])
def test_no_penalty_reconstructs_what_the_atoms_span(kind):
    signals, atoms = problem(kind)
    np.testing.assert_allclose(lasso(signals, atoms, 0) @ atoms, signals, atol=2e-3)


def test_sparse_and_empty_inputs():
    signals, atoms = problem("undercomplete")
    np.testing.assert_allclose(lasso(csr_array(signals), csr_array(atoms), 0.5), lasso(signals, atoms, 0.5), atol=1e-4)
    assert lasso(signals[:0], atoms, 0.1).shape == (0, 120)
    assert not lasso(0 * signals, atoms, 0).any() and not lasso(signals, 0 * atoms, 0).any()
    assert not omp(0 * signals, atoms, 3).any() and not omp(signals, 0 * atoms, 3).any()


@pytest.mark.parametrize(
    ("signals", "atoms", "penalty", "message"),
    [
        (np.ones((2, 3)), np.ones((4, 5)), 0.1, "dimension 3, but the atoms 5"),
        (np.full((2, 3), np.nan), np.ones((4, 3)), 0.1, "signals hold a NaN"),
        (np.ones(3), np.ones((4, 3)), 0.1, "must be a matrix"),
        (np.ones((2, 3)), np.ones((0, 3)), 0.1, "no atoms"),
        (np.ones((2, 3)), np.ones((4, 3)), -1, "at least 0"),
    ],
)
def test_bad_problems_are_refused(signals, atoms, penalty, message):
    with pytest.raises(InputError, match=message):
        lasso(signals, atoms, penalty)


def test_missing_spams_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "spams", None)
    with pytest.raises(InputError, match=r"kaldi_subspace\[spams\]"):
        lasso(*problem("overcomplete"), 0.1, solver="spams")


@pytest.mark.parametrize("stop", [{"n_nonzero_coefs": 6}, {"tol": 150.0}])
def test_omp_equals_scikit_learn_whatever_the_atoms_lengths(stop):
    linear_model = pytest.importorskip("sklearn.linear_model")
    signals, atoms = problem("undercomplete")
    lengths = np.linspace(0.5, 2, len(atoms))
    codes = omp(signals, atoms * lengths[:, None], stop.get("n_nonzero_coefs", 999), max_error=stop.get("tol", 0))
    np.testing.assert_allclose(codes * lengths, linear_model.orthogonal_mp(atoms.T, signals.T, **stop).T, atol=1e-4)


@pytest.mark.parametrize("solver", ["native", "spams"])
def test_omp_recovers_planted_codes(solver):
    if solver == "spams":
        pytest.importorskip("spams")
    rng = np.random.default_rng(1)
    atoms = 2 * problem("undercomplete")[1]
    planted = rng.permuted(np.tile(np.r_[1.0, -2.0, 3.0, np.zeros(117)], (30, 1)), axis=1)
    np.testing.assert_allclose(omp(planted @ atoms, atoms, 5, solver=solver), planted, atol=1e-4)


def test_omp_stops_when_the_atoms_run_out_of_directions():
    signals, atoms = problem("repeated")
    codes = omp(signals, atoms[:12], 12)
    assert (np.count_nonzero(codes, axis=1) == 4).all()
    np.testing.assert_allclose((signals - codes @ atoms[:12]) @ atoms[:12].T, 0, atol=1e-4)
