import numpy as np
import pytest
from scipy.sparse import csr_array

from kaldi_subspace.errors import InputError
from kaldi_subspace.sparse.dictionary import ksvd, learn_dictionary
from kaldi_subspace.sparse.lasso import lasso


def planted(nonnegative=False):
    """1,500 signals, each of 3 among 30 atoms in 20 dimensions."""
    rng = np.random.default_rng(0)
    atoms = rng.standard_normal((30, 20))
    codes = rng.uniform(0.5, 1.5, (1500, 30)) * (rng.random((1500, 30)).argsort(axis=1) < 3)
    if nonnegative:
        atoms = np.maximum(atoms, 0) ** 2
    else:
        codes *= rng.choice([-1, 1], codes.shape)
    atoms /= np.linalg.norm(atoms, axis=1, keepdims=True)
    return codes @ atoms + 0.01 * rng.standard_normal((1500, 20)), atoms


def recovered(atoms, truth):
    return (np.abs(truth @ atoms.T).max(axis=1) > 0.98).mean()


def objective(signals, atoms, nonnegative=False):
    codes = lasso(signals, atoms, 0.2, nonnegative=nonnegative)
    return (((signals - codes @ atoms) ** 2).sum() / 2 + 0.2 * np.abs(codes).sum()) / len(signals)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_online_learning_recovers_planted_atoms(nonnegative):
    signals, truth = planted(nonnegative)
    atoms = learn_dictionary(signals, 30, 0.2, nonnegative=nonnegative, num_epochs=30)
    assert recovered(atoms, truth) >= (0.8 if nonnegative else 0.9)  # non-negative atoms overlap more
    assert np.linalg.norm(atoms, axis=1).max() < 1 + 1e-5 and (atoms.min() >= 0 or not nonnegative)


def test_learned_atoms_are_stationary():
    """At a minimum in the unit ball, each atom's gradient is parallel to the atom."""
    signals, _ = planted()

    def tangent_gradient(atoms):
        codes = lasso(signals, atoms, 0.2)
        pull = codes.T @ (signals - codes @ atoms)
        return np.linalg.norm(pull - (pull * atoms).sum(axis=1, keepdims=True) * atoms) / np.linalg.norm(pull)

    assert tangent_gradient(learn_dictionary(signals, 30, 0.2, num_epochs=0)) > 0.2
    assert tangent_gradient(learn_dictionary(signals, 30, 0.2, num_epochs=40)) < 0.02


@pytest.mark.parametrize("nonnegative", [False, True])
def test_online_learning_does_as_well_as_spams(nonnegative):
    pytest.importorskip("spams")
    signals, _ = planted(nonnegative)
    ours, theirs = (
        objective(signals, learn_dictionary(signals, 30, 0.2, nonnegative=nonnegative, solver=name), nonnegative)
        for name in ("native", "spams")
    )
    assert 0.9 * theirs < ours < 1.02 * theirs


def test_ksvd_recovers_planted_atoms():
    signals, truth = planted()
    atoms = ksvd(signals, 30, 3, num_epochs=30)
    assert recovered(atoms, truth) >= 0.9
    np.testing.assert_allclose(np.linalg.norm(atoms, axis=1), 1, atol=1e-5)


def test_ksvd_with_one_atom_is_the_leading_singular_vector():
    signals = np.random.default_rng(0).standard_normal((200, 6)) * [3, 2, 1, 1, 1, 1]
    assert abs(ksvd(signals, 1, 1)[0] @ np.linalg.svd(signals)[2][0]) == pytest.approx(1, abs=1e-5)


def test_few_identical_and_zero_signals():
    signals = np.array([[0, 2.0, 0], [0, 2.0, 0], [0, 0, 0]])
    for atoms in (learn_dictionary(csr_array(signals), 10, 0.1), ksvd(signals, 10, 2)):
        assert atoms.shape == (2, 3)
        np.testing.assert_allclose(lasso(signals, atoms, 0.1) @ atoms, signals * 0.95, atol=1e-5)
    with pytest.raises(InputError, match="no signal other than zero"):
        learn_dictionary(0 * signals, 2, 0.1)


def test_a_start_near_the_planted_atoms_keeps_their_order():
    signals, truth = planted()
    start = truth + 0.1 * np.random.default_rng(1).standard_normal(truth.shape)
    atoms = learn_dictionary(signals, 30, 0.2, num_epochs=3, start=start)
    assert (atoms * truth).sum(axis=1).min() > 0.98
