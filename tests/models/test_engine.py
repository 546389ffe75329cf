import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from kaldi_subspace.models import linalg
from kaldi_subspace.models.engine.mixtures import segment_logsumexp
from kaldi_subspace.models.engine.selection import best_columns
from kaldi_subspace.models.engine.substates import group_similar
from tests.models import planted


def test_segment_logsumexp_holds_over_a_wide_range():
    rng = np.random.default_rng(0)
    offsets = linalg.offsets_of(np.array([1, 2, 300, 7]))
    terms = (rng.normal(size=(310, 37)) * np.geomspace(1e-3, 1e4, 37)).astype(np.float32)
    out = np.empty((4, 37), np.float32)
    segment_logsumexp(terms, offsets, out)
    expected = [logsumexp(part.astype(np.float64), 0) for part in np.split(terms, offsets[1:-1])]
    np.testing.assert_allclose(out, expected, rtol=1e-6, atol=1e-5)


def test_best_columns_with_ties():
    scores = np.random.default_rng(1).integers(0, 6, (200, 30)).astype(np.float32)
    columns = best_columns(scores, 9)
    assert all(len(set(row)) == 9 for row in columns)
    np.testing.assert_array_equal(np.sort(np.take_along_axis(scores, columns, 1)), np.sort(scores)[:, -9:])


def test_selection_is_the_best_15_of_the_diagonal_best_50():
    rng = np.random.default_rng(2)
    ubm = planted.random_ubm(rng, count=120, spread=1.0)
    feats = rng.normal(size=(40, ubm.dim)).astype(np.float32)

    def scores(covariances):
        densities = [multivariate_normal(*pair).logpdf(feats) for pair in zip(ubm.means, covariances, strict=True)]
        return np.column_stack(densities) + np.log(ubm.weights)

    full, rough = scores(ubm.covariances), scores(ubm.covariances * np.eye(ubm.dim))
    full[rough < np.sort(rough)[:, -50, None]] = -np.inf
    np.testing.assert_array_equal(ubm.gaussian_selector.select(feats), np.sort(np.argsort(full)[:, -15:]))


def test_newton_step_solves_what_it_can_and_stays_put_elsewhere():
    curvature = np.array([[[2.0, 2, 0], [2, 2, 0], [0, 0, 0]], np.zeros((3, 3)), np.diag([1e-3, 1, 1e3])])
    gradient = np.array([[4.0, 4, 0], [0, 0, 0], [1, 1, 1]])[:, :, None]
    step = linalg.newton_step(curvature, gradient)[:, :, 0]
    np.testing.assert_allclose(step, [[1, 1, 0], [0, 0, 0], [1e3, 1, 1e-3]], rtol=1e-4)


def test_packed_products_equal_the_plain_ones():
    rng = np.random.default_rng(3)
    vectors, weights = rng.normal(size=(5000, 4)), rng.random((5000, 3))
    matrices = linalg.symmetric(rng.normal(size=(3, 4, 4)))
    np.testing.assert_allclose(
        linalg.weighted_squares(weights, vectors), np.einsum("ui,ua,ub->iab", weights, vectors, vectors)
    )
    np.testing.assert_allclose(
        linalg.quadratic_forms(vectors, matrices), np.einsum("ua,iab,ub->ui", vectors, matrices, vectors)
    )


def test_covariances_of_degenerate_features_can_be_inverted():
    feats = np.random.default_rng(4).normal(size=(100, 4))
    feats[:, 2], feats[:, 3] = feats[:, 0], 0
    covariances = linalg.estimate_covariances(np.array([feats.T @ feats, np.zeros((4, 4))]), np.array([100.0, 0]), 0)
    assert np.linalg.cond(covariances).max() < 1e8
    assert covariances[0, 1, 1] == pytest.approx((feats[:, 1] ** 2).mean(), rel=1e-3)


def test_splitting_keeps_each_state_whole():
    rng = np.random.default_rng(5)
    before = planted.random_substates(rng, np.array([0, 1, 0, 2, 2]), 3)
    counts = before.weights * np.array([4000, 50, 4000, 900, 900])[linalg.owners_of(before.weight_offsets)]
    after = before.split(counts, 20, np.eye(3), rng)
    sizes = np.diff(after.group_offsets)
    assert len(after) == 20 and sizes[0] > sizes[2] > sizes[1] == np.diff(before.group_offsets)[1]

    def means(substates):
        weighted = substates.weights[:, None] * substates.vectors[substates.weight_units]
        return np.add.reduceat(weighted, substates.weight_offsets[:-1])

    np.testing.assert_allclose(means(after), means(before), atol=1e-12)
    assert len(np.unique(after.vectors, axis=0)) == 20


def test_groups_hold_neighbouring_pdfs_of_one_class():
    means = np.array([[0.0], [9], [1], [8], [5], [0], [7]])
    groups = group_similar(means, np.array([0, 0, 0, 0, 1, 2, 2]), largest=2)
    assert sorted(np.flatnonzero(groups == g).tolist() for g in range(4)) == [[0, 2], [1, 3], [4], [5, 6]]
