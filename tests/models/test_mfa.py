from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import subspace_angles
from sklearn.decomposition import PCA

from kaldi_subspace.models.engine.pair_update import smoothed_counts, update_means
from kaldi_subspace.models.mfa.options import MfaOptions
from kaldi_subspace.models.mfa.update import flat_start, initial_background, shrink_weights, update_mfa
from kaldi_subspace.models.ubm.model import FullGmm
from tests.models import planted

PAPER = MfaOptions(class_share=0, frame_weight=1, map_tau=0, cov_smoothing=0, weight_smoothing=0.1, min_components=2)


def test_the_start_is_scikit_learns_ppca_at_the_90_percent_rule():
    rng = np.random.default_rng(0)
    samples = [
        rng.normal(size=(500, 8)) * decay ** np.arange(8) @ np.linalg.qr(rng.normal(size=(8, 8)))[0]
        for decay in (0.5, 0.85)
    ]
    precisions = np.linalg.inv([np.cov(sample.T) for sample in samples])
    background = initial_background(FullGmm(np.full(2, 0.5), np.zeros((2, 8)), precisions), 0.9)
    for i, sample in enumerate(samples):
        theirs = PCA(0.9, svd_solver="full").fit(sample)
        assert background.basis[i].any(axis=0).sum() == theirs.n_components_
        np.testing.assert_allclose(background.covariances[i], theirs.get_covariance(), atol=1e-8)


def test_shrinkage_is_algorithm_2_renormalised():
    weights = np.array([[0.05, 0.5, 0.03, 0.3, 0.12]])  # 0.12 is the first to reach 90%
    np.testing.assert_allclose(shrink_weights(weights, 0.9, 1), np.array([[0, 0.38, 0, 0.18, 0]]) / 0.56)


@pytest.mark.parametrize("floor", [1, 4, 30])
def test_shrinkage_never_goes_below_min_c(floor):
    rng = np.random.default_rng(1)
    weights = np.vstack([rng.dirichlet(np.full(20, 0.1), 50) + 1e-12, np.full(20, 0.05)])
    for _ in range(25):
        weights = shrink_weights(weights, 0.9, floor)
        assert (weights > 0).sum(axis=1).min() >= min(floor, 20)
        np.testing.assert_allclose(weights.sum(axis=1), 1)
    assert (weights > 0).sum(axis=1).max() == min(floor, 20)


@pytest.mark.parametrize("prior", [PAPER, MfaOptions(map_tau=7)])
def test_the_update_equals_the_dense_normal_equations(prior):
    rng = np.random.default_rng(2)
    model = planted.random_mfa(rng, num_pdfs=20, count=3)
    stats, classes = planted.gather(model, planted.sample(model, rng, 6)), np.arange(20) % 4
    update = update_means(model.components, model.pairs, stats, classes, prior)
    for i, own in enumerate(model.pairs.by_component(3)):
        states, m, precision = model.pairs.states[own], model.loadings[i], model.precisions[i]
        counts, same_class = stats.counts[states, i], classes[states, None] == classes[states]
        covariance = np.kron(prior.class_share * same_class + (1 - prior.class_share) * np.eye(len(own)), np.eye(3))
        curvature = np.linalg.inv(covariance) + prior.frame_weight * np.kron(np.diag(counts), m.T @ precision @ m)
        factors = np.linalg.solve(curvature, prior.frame_weight * (stats.sums[own] @ precision @ m).ravel())
        np.testing.assert_allclose(update.vectors[own].ravel(), factors, atol=1e-8)
        extended, hold = np.column_stack([update.vectors[own], np.ones(len(own))]), prior.map_tau * np.eye(3, 4)
        solved = (stats.sums[own].T @ extended + m @ hold) @ np.linalg.inv(
            extended.T * counts @ extended + np.eye(4, 3) @ hold
        )
        np.testing.assert_allclose(update.loadings[i], solved[:, :3], atol=1e-3)
        np.testing.assert_allclose(update.centres[i], model.means[i] + solved[:, 3], atol=1e-3)


def test_a_state_with_no_frames_takes_its_classs_weights():
    counts = np.array([[9000.0, 1000, 0], [0, 0, 0], [0, 0, 9000]])
    np.testing.assert_allclose(smoothed_counts(counts, np.array([0, 0, 1]), 10)[1], [9, 1, 0], atol=0.02)


@pytest.mark.parametrize("options", [PAPER, MfaOptions(min_components=2, map_tau=10, cov_smoothing=10)])
def test_em_from_a_flat_start_recovers_a_planted_model(options):
    rng = np.random.default_rng(3)
    truth = planted.random_mfa(rng, num_pdfs=80, count=4, width=2, spread=10.0)
    batch = planted.sample(truth, rng, 200)
    spreads = np.linalg.inv(truth.precisions) + truth.loadings @ truth.loadings.swapaxes(1, 2)
    ubm = FullGmm(np.full(4, 0.25), truth.means, np.linalg.inv(spreads))
    background = initial_background(ubm, 0.9)
    model, objectives = flat_start(replace(background, basis=background.basis[:, :, :2]), ubm, 80), []
    for _ in range(12):
        stats = planted.gather(model, batch)
        objectives.append(stats.loglike / stats.frames)
        model = update_mfa(model, stats, np.arange(80), replace(options, weight_kept=0.999, min_components=3), False)
    planted.assert_never_falls(objectives)
    assert objectives[-1] > planted.gather(truth, batch).loglike / len(batch) - 0.1
    for ours, theirs in zip(model.loadings, truth.loadings, strict=True):
        assert np.degrees(subspace_angles(ours, theirs)).max() < 4
    np.testing.assert_allclose(np.linalg.inv(model.precisions), np.linalg.inv(truth.precisions), atol=0.2)


def test_local_dimensions_survive_training():
    rng = np.random.default_rng(4)
    model = planted.random_mfa(rng, num_pdfs=30)
    model.loadings[0, :, 1:] = model.loadings[1, :, 2:] = 0
    updated = update_mfa(model, planted.gather(model, planted.sample(model, rng, 30)), np.arange(30), PAPER, True)
    assert updated.local_dims.tolist() == [1, 2, 3, 3, 3]
