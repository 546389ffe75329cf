from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import subspace_angles
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from kaldi_subspace.models.plda.options import PldaOptions
from kaldi_subspace.models.plda.update import initial_plda, update_plda, update_tied_plda
from kaldi_subspace.models.ubm.model import FactorAnalysers
from tests.models import planted


@pytest.mark.parametrize("tied", [False, True])
def test_the_point_estimate_is_equation_7(tied):
    rng = np.random.default_rng(0)
    model = planted.random_plda(rng, tied=tied, point=True)
    feats = planted.sample(model, rng, 3).feats
    scores = model.score(feats)
    for pdf in range(model.num_pdfs):
        terms = []
        for i, weight, mean, _ in planted.gaussians_of(model, pdf):
            u, noise = model.channel[i], model.noise[i]
            x = np.linalg.solve(np.eye(2) + u.T / noise @ u, u.T / noise @ (feats - mean).T)  # equations 11 to 13
            terms.append(np.log(weight) + multivariate_normal(mean, np.diag(noise)).logpdf(feats - (u @ x).T))
        np.testing.assert_allclose(scores[:, pdf], logsumexp(terms, 0), atol=1e-3)


def test_195_dimensions_equal_the_dense_formula():
    rng = np.random.default_rng(1)
    model = planted.random_plda(rng, num_pdfs=2, count=2, dim=195, width=40, rank=40)
    model = replace(model, channel=model.channel / 4, loadings=model.loadings / 8)
    feats = planted.sample(model, rng, 10).feats
    np.testing.assert_allclose(model.score(feats), planted.direct_loglikes(model, feats), atol=1e-3)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("weights", ["state", "global"])
def test_em_never_falls_and_recovers_planted_subspaces(tied, weights):
    rng = np.random.default_rng(2)
    truth = planted.random_plda(rng, num_pdfs=50, count=2, dim=10, width=2, tied=True)
    truth = replace(truth, biases=3 * truth.biases, substates=truth.substates.initial(np.zeros(2), np.arange(50)))
    truth.substates.vectors[:] = rng.normal(size=(50, 2))
    batch = planted.sample(truth, rng, 200)
    options = PldaOptions(tied=tied, weights=weights, cov_smoothing=0, map_tau=10, num_iters=40)
    background = FactorAnalysers(np.full(2, 0.5), truth.biases, rng.normal(size=(2, 10, 2)), np.full((2, 10), 2.0))
    model, objectives = initial_plda(background, 50, 2, options), []
    for iteration in range(options.num_iters):
        stats = planted.gather(model, batch)
        objectives.append(stats.loglike / stats.frames)
        arguments = (model, stats, np.arange(50) // 5)
        model = update_tied_plda(*arguments, iteration, options, 50) if tied else update_plda(*arguments, options)
    planted.assert_never_falls(objectives)
    assert len(model.weights) == (50 if weights == "state" else 1)
    for name in ("loadings", "channel"):
        for ours, theirs in zip(getattr(model, name), getattr(truth, name), strict=True):
            assert np.degrees(subspace_angles(ours, theirs)).max() < 4


def test_a_state_with_too_little_data_keeps_the_prior():
    rng = np.random.default_rng(3)
    truth = planted.random_plda(rng)
    batch = planted.sample(truth, rng, 100).rows(slice(97, None))
    options = PldaOptions(min_count=4, weight_smoothing=1)
    model = initial_plda(truth.background, 7, 3, options)
    for _ in range(3):
        model = update_plda(model, planted.gather(model, batch), np.arange(7), options)
    sizes = np.diff(model.pairs.offsets)
    assert sizes[0] == 0 and sizes[1:].min() > 0
    assert np.isfinite(model.score(batch.feats)).all()
