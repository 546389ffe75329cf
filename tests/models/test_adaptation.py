from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy.optimize import minimize

from kaldi_subspace.features.transforms import apply_matrix
from kaldi_subspace.models.adaptation.families import statistics_of, with_selection
from kaldi_subspace.models.adaptation.fmllr import composed, estimate_fmllr
from kaldi_subspace.models.adaptation.mllr import RegressionTree, estimate_mllr
from kaldi_subspace.models.adaptation.speaker_vectors import estimate_speaker_vector
from kaldi_subspace.models.bshmm.model import Bshmm
from kaldi_subspace.models.gmm import DiagGaussians, Gmm
from kaldi_subspace.models.linalg import owners_of
from tests.models import planted, planted_bshmm
from tests.models.planted_bshmm import covariance, random_bshmm


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def random_gmm(rng, **sizes):
    model = random_bshmm(rng, sizes=(0,), **sizes)
    return Gmm(model.offsets, DiagGaussians(model.weights, model.means, model.bases.noise))


FAMILIES = {
    "gmm": random_gmm,
    "bshmm": random_bshmm,
    "mfa": planted.random_mfa,
    "sgmm": planted.random_sgmm,
    "plda": planted.random_plda,
    "tied plda": partial(planted.random_plda, tied=True),
}


def sample(model, rng, frames_per_pdf):
    model = Bshmm.of_gmm(model) if isinstance(model, Gmm) else model
    return (planted_bshmm if isinstance(model, Bshmm) else planted).sample(model, rng, frames_per_pdf)


def near_identity(rng, dim, size=0.1):
    return np.eye(dim, dim + 1) + size * rng.normal(size=(dim, dim + 1))


def distorted(speech, correction):
    """Speech that `correction` takes back to where it was."""
    inverse = np.linalg.inv(np.vstack([correction, np.eye(len(correction) + 1)[-1]]))[:-1]
    return replace(speech, feats=apply_matrix(speech.feats, inverse))


def objective(model, speech, matrix):
    stats = statistics_of(model, with_selection(model, replace(speech, feats=apply_matrix(speech.feats, matrix))))
    return stats.loglike / stats.frames + np.linalg.slogdet(matrix[:, :-1])[1]


@pytest.mark.parametrize("family", FAMILIES)
def test_fmllr_recovers_a_planted_transform(rng, family):
    model = FAMILIES[family](rng)
    truth = near_identity(rng, model.dim)
    speech = distorted(sample(model, rng, 2000), truth)
    matrix, kind, gain = estimate_fmllr(model, speech, 12, 100)
    assert kind == "full"
    np.testing.assert_allclose(matrix, truth, atol=0.05)
    reached = objective(model, speech, matrix)
    assert reached > objective(model, speech, truth) - 1e-4
    assert gain == pytest.approx(reached - objective(model, speech, np.eye(*truth.shape)), abs=2e-3)


@pytest.mark.parametrize("kind", ["full", "diagonal"])
def test_fmllr_on_weighted_frames_is_the_maximum_that_a_general_optimiser_finds(rng, kind):
    model = random_bshmm(rng, dim=4, most=1)
    speech = distorted(sample(model, rng, 20), near_identity(rng, 4, 0.2))
    speech = replace(speech, weights=rng.random(len(speech)).astype(np.float32))
    precisions = np.linalg.inv([covariance(model, g) for g in range(7)])[speech.pdfs]
    free = np.ones((4, 5)) if kind == "full" else np.column_stack([np.eye(4), np.ones(4)])

    def loss(flat):
        matrix = flat.reshape(4, 5) * free
        errors = speech.feats @ matrix[:, :4].T + matrix[:, 4] - model.means[speech.pdfs]
        distances = np.einsum("ta,tab,tb->t", errors, precisions, errors)
        return np.average(distances, weights=speech.weights) / 2 - np.linalg.slogdet(matrix[:, :4])[1]

    found = estimate_fmllr(model, speech, 1, 10 if kind == "full" else 200)
    assert found.kind == kind
    np.testing.assert_allclose(found.matrix, minimize(loss, np.eye(4, 5).ravel()).x.reshape(4, 5), atol=0.01)


@pytest.mark.parametrize("min_count", [10, 1000])
@pytest.mark.parametrize("defect", ["constant", "duplicated", "one frame repeated"])
def test_fmllr_stays_bounded_on_degenerate_frames(rng, defect, min_count):
    model = random_bshmm(rng)
    speech = sample(model, rng, 50)
    if defect == "one frame repeated":
        speech.feats[:] = speech.feats[0]
    else:
        speech.feats[:, 0] = 2 if defect == "constant" else speech.feats[:, 1]
    matrix, _, gain = estimate_fmllr(model, speech, 8, min_count)
    assert np.abs(matrix).max() < 20 and gain > 0


def test_composition_with_a_linear_and_an_affine_transform(rng):
    feats, second = rng.normal(size=(5, 3)).astype(np.float32), near_identity(rng, 3, 1)
    for first in (near_identity(rng, 3, 1), rng.normal(size=(3, 3))):
        expected = apply_matrix(apply_matrix(feats, first), second)
        np.testing.assert_allclose(apply_matrix(feats, composed(second, first)), expected, atol=1e-5)


@pytest.fixture
def two_regions(rng):
    """A BSHMM whose means lie in two clusters, and a speaker who moves each in another way."""
    model = random_bshmm(rng, num_pdfs=60, most=1)
    side = owners_of(model.offsets) % 2
    model = replace(model, means=model.means + 20 * (side[:, None] - 0.5) * np.ones(6))
    transforms = np.array([near_identity(rng, 6), near_identity(rng, 6)])[side]
    moved = np.einsum("gab,gb->ga", transforms, np.column_stack([model.means, np.ones(60)]))
    return model, moved, sample(replace(model, means=moved), rng, 300)


def test_mllr_recovers_planted_transforms(two_regions):
    model, moved, speech = two_regions
    tree = RegressionTree.build(model, 3)

    def fit(min_count):
        transforms = estimate_mllr(model, tree, speech, min_count, 1.0)
        return len(transforms.matrices), transforms.kind, np.abs(transforms.apply(model.means, tree) - moved).mean()

    two, one, offset, none = map(fit, (8000, 10000, 20000, 1e6))
    assert [found[:2] for found in (two, one, offset, none)] == [(2, "full"), (1, "full"), (1, "offset"), (1, "none")]
    assert two[2] < 0.05 and 0.3 < one[2] < offset[2] < none[2]


def test_mllr_is_weighted_least_squares(two_regions):
    model, _, speech = two_regions
    tree = RegressionTree.build(model, 0)
    found = estimate_mllr(model, tree, speech, 1000, 0).matrices[0]
    design, targets = [], []
    for g, mean in enumerate(model.means):
        whiten = np.diag(np.diag(covariance(model, g)) ** -0.5)
        design.append(np.kron(whiten, np.append(mean, 1)))
        targets.append(whiten @ speech.feats[speech.pdfs == g].mean(axis=0))
    expected = np.linalg.lstsq(np.concatenate(design), np.concatenate(targets), rcond=None)[0].reshape(6, 7)
    np.testing.assert_allclose(found, expected, atol=0.01)


def test_mllr_with_fewer_gaussians_than_dimensions(rng):
    model = random_bshmm(rng, num_pdfs=2, most=1)
    speech = sample(replace(model, means=model.means + 1), rng, 2000)
    tree = RegressionTree.build(model, 5)
    moved = estimate_mllr(model, tree, speech, 1000, 0).apply(model.means, tree)
    np.testing.assert_allclose(moved, [speech.feats[speech.pdfs == j].mean(axis=0) for j in range(2)], atol=0.01)


def test_a_planted_speaker_vector_is_recovered(rng):
    model, truth = planted.random_sgmm(rng, speaker_dim=3), rng.normal(size=3)
    speech = planted.sample(model, rng, 1500, truth)
    np.testing.assert_allclose(estimate_speaker_vector(model, speech), truth, atol=0.05)
    assert estimate_speaker_vector(model, speech.rows(slice(0, 50))) is None
