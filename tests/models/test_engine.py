import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

from kaldi_subspace.models import linalg
from kaldi_subspace.models.engine.components import Candidates, Components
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
    forms = np.concatenate([part for _, part in linalg.quadratic_forms(vectors, matrices)])
    np.testing.assert_allclose(forms, np.einsum("ua,iab,ub->ui", vectors, matrices, vectors))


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


@pytest.mark.parametrize("size", [1, 15, 16, 50, 200])
def test_best_columns_of_any_values(size):
    rng = np.random.default_rng(size)
    scores = (rng.normal(size=(60, size)) * np.geomspace(1e-30, 1e30, 60)[:, None]).astype(np.float32)
    scores[:10, 0], scores[5:15, -1], scores[20], scores[21] = -np.inf, np.inf, 0, np.nan
    for count in {1, (size + 3) // 4, size}:
        columns = best_columns(scores, count)
        assert (np.diff(columns) > 0).all()
        np.testing.assert_array_equal(np.sort(np.take_along_axis(scores, columns, 1)), np.sort(scores)[:, -count:])


@pytest.mark.parametrize(("dim", "width", "low_rank"), [(1, 1, False), (16, 17, False), (40, 41, False), (35, 5, True)])
def test_projections_and_moments_equal_the_formulas_at_any_size(dim, width, low_rank):
    rng, count = np.random.default_rng(dim), 4
    centres, loadings = 100 + rng.normal(size=(count, dim)), rng.normal(size=(count, dim, width))
    basis, noise = rng.normal(size=(count, dim, 3)), rng.uniform(0.5, 2, (count, dim))
    covariances = basis @ linalg.transposed(basis) + linalg.diagonal_matrices(noise)
    precisions = np.linalg.inv(covariances)
    components = (
        Components.low_rank(centres, noise, basis, loadings)
        if low_rank
        else Components.full(centres, precisions, loadings)
    )
    feats = (100 + rng.normal(size=(200, dim))).astype(np.float32)
    offsets = linalg.offsets_of(rng.integers(0, 5, len(feats)))
    chosen = rng.choice(count, offsets[-1], p=[0.9, 0.09, 0.01, 0]).astype(np.int32)
    candidates, rows = Candidates(offsets, chosen), feats[linalg.owners_of(offsets)]
    residuals = rows - centres[chosen]

    shared, z = components.project(feats, candidates)
    densities = np.array([multivariate_normal(*pair).logpdf(rows) for pair in zip(centres, covariances, strict=True)])
    np.testing.assert_allclose(shared, densities[chosen, np.arange(len(chosen))], rtol=1e-5)
    np.testing.assert_allclose(
        z[:, :width], np.einsum("cd,cds->cs", residuals, (precisions @ loadings)[chosen]), atol=1e-4
    )

    posteriors = np.maximum(rng.normal(0.5, size=len(chosen)), 0).astype(np.float32)
    moments, expected = np.zeros((2, count, dim + 1, dim + 1 + width))
    components.add_moments(moments, feats, candidates, posteriors, z)
    lifted = np.column_stack([residuals, np.ones(len(chosen))])
    right = np.column_stack([posteriors[:, None] * lifted, (posteriors[:, None] > 0) * z[:, :width]])
    np.add.at(expected, chosen, linalg.outer(lifted, right))
    np.testing.assert_allclose(moments, expected, atol=1e-5 * np.abs(expected).max())
