"""The chapter's equations, against scikit-learn's lasso and the formulas as they are written."""

import dataclasses

import numpy as np
import pytest
from sklearn.linear_model import Lasso

from kaldi_subspace.exemplar import recognition
from kaldi_subspace.exemplar.dictionaries import collection, make_word, with_context
from kaldi_subspace.exemplar.evidence import FLOOR, blockwise, competing, reconstruction_errors
from kaldi_subspace.exemplar.options import ConnectedOptions, DictionaryOptions
from kaldi_subspace.exemplar.phones import phone_classes
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.sparse.group_lasso import collaborative_lasso
from tests.exemplar.spoken import say, vocabulary_of
from tests.hmm.toy import toy_transitions

OPTIONS = DictionaryOptions(context=3, lambda_=0.1, power=1.0, start_exemplars=1)


@pytest.fixture(scope="module")
def vocabulary():
    return vocabulary_of(OPTIONS, np.random.default_rng(0))


@pytest.fixture(scope="module")
def heard():
    return say(["tack"], np.random.default_rng(1))


def codes_of(frames, atoms):
    solver = Lasso(0.1 / atoms.shape[1], fit_intercept=False, positive=True, tol=1e-8, max_iter=100_000)
    return solver.fit(atoms.T.astype(float), frames.T.astype(float)).coef_


def shares_of(codes, vocabulary):
    owner = np.concatenate([[index] * len(own.atoms) for index, own in enumerate(vocabulary.dictionaries)])
    return codes @ np.eye(owner.max() + 1)[owner] / codes.sum(axis=1, keepdims=True)


def test_context_repeats_the_ends_and_takes_the_power():
    posteriors = np.array([[0.04, 0.96], [0.25, 0.75]])
    frames = with_context(posteriors, DictionaryOptions(context=1, power=0.5))
    np.testing.assert_allclose(frames**2, posteriors[[[0, 0, 1], [0, 1, 1]]].reshape(2, 6), atol=1e-6)


def test_errors_and_their_posteriors_are_equations_11_to_13(vocabulary, heard):
    frames = with_context(heard, OPTIONS)
    residuals = [frames - codes_of(frames, own.atoms) @ own.atoms for own in vocabulary.dictionaries]
    errors = (np.array(residuals) ** 2).sum(axis=2).T
    np.testing.assert_allclose(reconstruction_errors(frames, vocabulary.dictionaries, 0.1)[0], errors, atol=1e-3)
    np.testing.assert_allclose(recognition.error_costs(heard, vocabulary), errors[3:-3, :-1].sum(axis=0), rtol=1e-3)
    margins = errors.max(axis=1, keepdims=True) - errors
    expected = margins / margins.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(blockwise(frames, vocabulary).posteriors, expected, atol=1e-3)


def test_word_posteriors_are_equations_9_and_10(vocabulary, heard):
    frames = with_context(heard, OPTIONS)
    expected = shares_of(codes_of(frames, vocabulary.joint.atoms), vocabulary)
    np.testing.assert_allclose(competing(frames, vocabulary).posteriors, expected, atol=2e-3)
    product = np.maximum(expected[3:-3, :-1], FLOOR).prod(axis=0)
    np.testing.assert_allclose(recognition.posterior_costs(heard, vocabulary), -np.log(product), atol=0.1)


def test_collaborative_posteriors_are_equation_9_on_each_window(vocabulary, heard):
    frames, sizes = with_context(heard, OPTIONS), [len(own.atoms) for own in vocabulary.dictionaries]
    found = competing(frames, vocabulary, 3, 0.2).posteriors
    for t in range(1, len(frames) - 1, 4):
        window = frames[t - 1 : t + 2]
        codes = collaborative_lasso(window, vocabulary.joint.atoms, sizes, 0.2, 0.1, nonnegative=True, tolerance=1e-6)
        np.testing.assert_allclose(found[t], shares_of(codes, vocabulary)[1], atol=0.03)


@pytest.mark.parametrize("search", ["blockwise", "collaborative"])
def test_a_long_recording_in_blocks_equals_it_whole(vocabulary, monkeypatch, search):
    posteriors, options = say(["cat", "moon", "tack"], np.random.default_rng(2)), ConnectedOptions(search=search)
    whole = recognition.connected_evidence(posteriors, vocabulary, options)
    monkeypatch.setattr(recognition, "_BLOCK_FRAMES", 17)
    parts = recognition.connected_evidence(posteriors, vocabulary, options)
    np.testing.assert_allclose(parts.posteriors, whole.posteriors, atol=0.03 if search == "collaborative" else 1e-4)


def test_learning_fits_new_recordings_better_than_its_start_and_keeps_the_ladder():
    rng = np.random.default_rng(3)
    exemplars = {str(take): say(["cat"], rng) for take in range(12)}
    learned = make_word(exemplars, OPTIONS).dictionary
    start = collection([sorted(exemplars.values(), key=len)[6]], OPTIONS)
    assert learned.atoms.shape == start.atoms.shape and learned.atoms.min() >= 0
    frames = [with_context(say(["cat"], rng), OPTIONS)[3:-3] for _ in range(5)]
    errors, _ = reconstruction_errors(np.concatenate(frames), [learned, start], 0.1)
    assert errors[:, 0].sum() < 0.9 * errors[:, 1].sum()
    places = reconstruction_errors(frames[0], [learned], 0.1)[1][:, 0]
    assert np.corrcoef(places, np.arange(len(places)))[0, 1] > 0.95


def test_a_collection_is_the_spoken_frames_up_to_its_limit(heard):
    frames = with_context(heard, OPTIONS)[3:-3]
    atoms = collection([heard], OPTIONS).atoms
    np.testing.assert_allclose(atoms * np.linalg.norm(frames, axis=1, keepdims=True), frames, atol=1e-6)
    assert len(collection([heard], dataclasses.replace(OPTIONS, max_atoms=5)).atoms) == 5


def test_phones_that_share_a_pdf_are_one_column():
    tuples = [(1, 0, 0, 0), (1, 1, 1, 1), (2, 0, 2, 2), (2, 1, 3, 3), (3, 0, 4, 4), (3, 1, 1, 1)]
    classes, summing = phone_classes(TransitionModel(toy_transitions(3).topology, tuples))
    assert classes == [[1, 3], [2]]
    np.testing.assert_array_equal(summing, np.eye(2)[[0, 0, 1, 1, 0]])
