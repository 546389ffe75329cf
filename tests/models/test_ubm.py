import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist
from sklearn.decomposition import FactorAnalysis
from sklearn.mixture import GaussianMixture

from kaldi_subspace.models.gmm import DiagGaussians
from kaldi_subspace.models.statistics import Batch
from kaldi_subspace.models.ubm.cluster import cluster_gaussians
from kaldi_subspace.models.ubm.model import FactorAnalysers
from kaldi_subspace.models.ubm.update import initial_ubm, update_factor_analysers, update_ubm
from tests.models import planted


def unlabelled(feats):
    return Batch.aligned(feats, np.zeros(len(feats)))


@pytest.mark.filterwarnings("ignore:Best performing initialization")
def test_an_em_step_equals_scikit_learns():
    rng = np.random.default_rng(0)
    ubm = planted.random_ubm(rng, spread=1.0)
    batch = unlabelled(1.5 * rng.normal(size=(3000, ubm.dim)))
    start = {"weights_init": ubm.weights, "means_init": ubm.means, "precisions_init": ubm.precisions}
    theirs = GaussianMixture(len(ubm), max_iter=1, reg_covar=0, **start)
    theirs.fit(batch.feats.astype(np.float64))
    ours = update_ubm(ubm, planted.gather(ubm, batch), smoothing=0)
    np.testing.assert_allclose(ours.weights, theirs.weights_, atol=1e-4)
    np.testing.assert_allclose(ours.means, theirs.means_, atol=2e-3)
    np.testing.assert_allclose(ours.covariances, theirs.covariances_, atol=5e-3)


def test_factor_analysis_reaches_scikit_learns_covariance():
    rng = np.random.default_rng(1)
    feats = rng.normal(size=(4000, 2)) @ rng.normal(size=(2, 7)) + rng.normal(size=(4000, 7)) * np.linspace(0.6, 1.2, 7)
    model = FactorAnalysers(np.ones(1), np.zeros((1, 7)), rng.normal(size=(1, 7, 2)), np.ones((1, 7)))
    objectives = []
    for _ in range(40):
        stats = planted.gather(model, unlabelled(feats))
        objectives.append(stats.loglike / stats.frames)
        model = update_factor_analysers(model, stats, smoothing=0)
    planted.assert_never_falls(objectives)
    theirs = FactorAnalysis(2, tol=1e-7, svd_method="lapack").fit(feats)
    np.testing.assert_allclose(model.covariances[0], theirs.get_covariance(), atol=0.01)


def test_clustering_finds_planted_groups():
    rng = np.random.default_rng(2)
    centres = 20 * rng.normal(size=(6, 4))
    means = np.repeat(centres, 30, axis=0) + 0.3 * rng.normal(size=(180, 4))
    clusters, members = cluster_gaussians(DiagGaussians(np.full(180, 10.0), means, np.ones((180, 4))), 6)
    distances = cdist(clusters.means, centres)
    assert distances[linear_sum_assignment(distances)].max() < 0.3
    assert (members.reshape(6, 30) == members[::30, None]).all()


def test_more_clusters_than_gaussians_are_all_distinct():
    source = DiagGaussians(np.array([5.0, 9.0]), np.array([[0.0, 0], [4, 4]]), np.ones((2, 2)))
    ubm = initial_ubm(source, 7)
    assert len(np.unique(ubm.means, axis=0)) == 7 and (ubm.weights > 0).all()
