from dataclasses import fields, replace

import numpy as np
import pytest
from scipy.linalg import subspace_angles
from scipy.special import logsumexp, softmax

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.tokens import read_tokens
from kaldi_subspace.models.bshmm import start
from kaldi_subspace.models.bshmm.model import Bshmm
from kaldi_subspace.models.bshmm.prior import StatePrior, pdf_groups
from kaldi_subspace.models.bshmm.update import prune_bshmm, update_bshmm
from kaldi_subspace.models.gmm import Gmm
from kaldi_subspace.models.gmm_update import allocate
from kaldi_subspace.models.statistics import Batch
from kaldi_subspace.steps.alignments import read_transitions
from tests.models.planted import assert_never_falls, gather, through_file
from tests.models.planted_bshmm import bases_of, covariance, direct_terms, random_bshmm, sample


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def prior_of(batch, num_pdfs):
    return StatePrior.estimate(gather(Gmm.flat(num_pdfs, batch.feats.shape[1]), batch).gaussians(), np.arange(num_pdfs))


def started(batch, sizes, basis_size, how, zero_means=False):
    prior = prior_of(batch, len(sizes))
    gmm, large = start.single_gaussians(prior), sizes * (basis_size + (not zero_means))
    for iteration in range(start.GMM_ITERS):
        gmm = start.grow_gmm(gmm, gather(gmm, batch), iteration, prior, large if how == "kmeans" else sizes, 0)
    if how == "kmeans":
        return start.kmeans_start(gmm, sizes, prior.floor, zero_means, 0), prior
    return start.eigen_start(gmm, lambda run: gather(run, batch), prior, basis_size, 0, zero_means), prior


def trained(model, batch, prior, num_iters):
    objectives = []
    for _ in range(num_iters):
        stats = gather(model, batch)
        objectives.append(stats.loglike / stats.frames)
        model = update_bshmm(model, stats, prior, 0)
    return model, objectives


@pytest.mark.parametrize("spread, shift, sizes", [(3, 0, (0, 1, 5)), (3, 300, (2, 3)), (0, 0, (1, 4)), (3, 0, (0,))])
def test_likelihoods_are_those_of_dense_gaussians(rng, spread, shift, sizes):
    model = random_bshmm(rng, num_pdfs=150, sizes=sizes, spread=spread)
    model = replace(model, means=model.means + shift)
    feats = (shift + 2 * rng.normal(size=(270, model.dim))).astype(np.float32)
    expected = np.column_stack([logsumexp(direct_terms(model, j, feats), 0) for j in range(model.num_pdfs)])
    np.testing.assert_allclose(model.score(feats), expected, atol=1e-3, rtol=0)
    pdfs = rng.integers(model.num_pdfs, size=len(feats))
    np.testing.assert_allclose(model.occupation(Batch.aligned(feats, pdfs))[1], expected[range(270), pdfs], atol=1e-3)


def test_fixing_the_vectors_norms_leaves_the_covariance(rng):
    loadings, noise = rng.normal(size=(3, 6)) * [[100], [1], [0]], 0.1 + rng.random((1, 6))
    model = Bshmm(np.arange(2), np.ones(1), np.zeros((1, 6)), bases_of([loadings], noise))
    np.testing.assert_allclose(covariance(model, 0), loadings.T @ loadings + np.diag(noise[0]), atol=1e-6)
    assert model.bases.is_orthonormal() and (np.diff(model.bases.precisions) > 0).all()


def test_one_update_on_weighted_states_is_the_papers(rng):
    model = random_bshmm(rng, num_pdfs=3, sizes=(1, 2, 3))
    batch = sample(model, rng, 400)
    batch = replace(batch, weights=rng.random(len(batch)).astype(np.float32), feats=1.1 * batch.feats)
    updated = update_bshmm(model, gather(model, batch), prior_of(batch, 3), 0)
    for pdf in range(3):
        own = batch.rows(batch.pdfs == pdf)
        posteriors = softmax(direct_terms(model, pdf, own.feats), 0) * own.weights
        for g, gamma in enumerate(posteriors, model.offsets[pdf]):
            rows, shares = slice(*model.bases.offsets[g : g + 2]), gamma / gamma.sum()
            phi, r = model.bases.vectors[rows].T, np.diag(1 / model.bases.noise[g])
            x = own.feats - shares @ own.feats
            sigma = np.linalg.inv(phi.T @ r @ phi + np.diag(model.bases.precisions[rows]))
            m = x @ r @ phi @ sigma
            second = sigma + (m.T * shares) @ m  # the inverse of equation 13
            phi = (x.T * shares) @ m @ np.linalg.inv(second)
            noise = np.diag((x.T * shares) @ (x - m @ phi.T))
            np.testing.assert_allclose(covariance(updated, g), phi @ second @ phi.T + np.diag(noise), atol=5e-3)
            np.testing.assert_allclose(updated.means[g], shares @ own.feats, atol=2e-3)
            assert updated.weights[g] == pytest.approx(gamma.sum() / own.weights.sum(), abs=1e-4)


@pytest.mark.parametrize("spread", [3, 0])
def test_smoothing_is_em_on_a_covariance_drawn_towards_its_diagonal(rng, spread):
    model = random_bshmm(rng, num_pdfs=1, most=1, sizes=(2,), spread=spread)
    batch = sample(replace(model, means=model.means + 1), rng, 60)
    prior = replace(prior_of(batch, 1), variances=np.full((1, 6), 4.0))
    scatter, mean = 60 * np.cov(batch.feats.T, bias=True), batch.feats.mean(axis=0)
    target = (scatter + 50 * np.diag((np.diag(scatter) + 10 * 4) / 70)) / 110 + np.outer(mean, mean) * (spread == 0)
    loadings = model.bases.vectors.T / np.sqrt(model.bases.precisions)
    gain = np.linalg.solve(covariance(model, 0), loadings).T
    low_rank = target @ gain.T @ np.linalg.solve(np.eye(2) - gain @ loadings + gain @ target @ gain.T, gain @ target)
    expected = low_rank + np.diag(np.diag(target - low_rank))
    np.testing.assert_allclose(covariance(update_bshmm(model, gather(model, batch), prior, 50), 0), expected, atol=1e-3)


def test_statistics_add_up_and_hold_no_full_scatter(rng):
    model = random_bshmm(rng, dim=40, sizes=(6, 7))
    batch = sample(model, rng, 100)
    whole, parts = (
        gather(model, batch),
        gather(model, batch.rows(slice(0, 333))) + gather(model, batch.rows(slice(333, None))),
    )
    for field in fields(whole):
        np.testing.assert_allclose(getattr(parts, field.name), getattr(whole, field.name), rtol=1e-4, atol=1e-3)
    bytes_each = sum(np.asarray(value).nbytes for value in vars(whole).values()) / len(model.weights)
    assert bytes_each * 417_000 < 1.3e9


@pytest.mark.parametrize("how", ["eigen", "kmeans"])
@pytest.mark.parametrize("zero_means", [False, True])
def test_the_objective_never_falls(rng, how, zero_means):
    batch = sample(random_bshmm(rng, num_pdfs=4, sizes=(2,), spread=1.0), rng, 800)
    model, prior = started(batch, np.array([1, 2, 3, 2]), 2, how, zero_means)
    model, objectives = trained(model, batch, prior, 10)
    assert_never_falls(objectives)
    assert np.diff(model.offsets).tolist() == [1, 2, 3, 2] and model.means.any() != zero_means
    assert model.bases.sizes.mean() == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("how", ["eigen", "kmeans"])
def test_planted_subspaces_are_recovered_and_spare_vectors_are_pruned_first(rng, how):
    truth = random_bshmm(rng, num_pdfs=6, dim=16, most=1, sizes=(1, 2, 3))
    batch = sample(truth, rng, 3000)
    model, prior = started(batch, np.ones(6, int), 4, how)
    model = trained(model, batch, prior, 10)[0]
    pruned = prune_bshmm(model, 1 - len(truth.bases.vectors) / len(model.bases.vectors), None)
    assert pruned.bases.sizes.tolist() == truth.bases.sizes.tolist() != model.bases.sizes.tolist()
    assert prune_bshmm(model, 0, 1.0).bases.sizes.tolist() == truth.bases.sizes.tolist()
    np.testing.assert_allclose(pruned.bases.variances(), model.bases.variances())
    pruned = trained(pruned, batch, prior, 3)[0]
    for found, planted in zip(
        *(np.split(m.bases.vectors, m.bases.offsets[1:-1]) for m in (pruned, truth)), strict=True
    ):
        assert subspace_angles(found.T, planted.T).max() < 0.1


def test_the_eigen_start_is_the_same_in_several_passes(rng, monkeypatch):
    batch = sample(random_bshmm(rng), rng, 200)
    whole = started(batch, np.full(7, 2), 2, "eigen")[0]
    monkeypatch.setattr(start, "_SCATTER_VALUES", 3 * 7**2)
    np.testing.assert_allclose(
        started(batch, np.full(7, 2), 2, "eigen")[0].score(batch.feats), whole.score(batch.feats), atol=1e-3
    )


def test_components_follow_the_frames():
    sizes = allocate(np.array([0, 1, 120, 4000, 64000]), 50)
    assert sizes.sum() == 50 and sizes[0] == sizes[1] == 1 and sizes[2] <= 2 < sizes[3] < sizes[4]
    assert allocate(np.array([10, 10]), 1).tolist() == allocate(np.array([10, 10]), 99).tolist() == [1, 1]


def test_kmeans_leaves_no_cluster_empty(rng):
    assert set(start.kmeans(np.zeros((5, 2)), np.ones(5), 4, rng)) == {0, 1, 2, 3}


def test_pdfs_are_grouped_by_phone_and_state(shared):
    transitions = read_transitions(shared / "speech/an4/exp/tri3/final.mdl")
    groups = pdf_groups(transitions)[transitions.tuples[:, 2]]
    assert len(set(groups)) > 60
    assert len(np.unique(np.column_stack([transitions.tuples[:, :2], groups]), axis=0)) == len(
        np.unique(transitions.tuples[:, :2], axis=0)
    )


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("spread, share", [(3, 0), (0, 0.5), (3, 1)])
def test_files_round_trip(rng, tmp_path, binary, spread, share):
    model = prune_bshmm(random_bshmm(rng, spread=spread), share, None)
    again, feats = through_file(model, tmp_path / "model", binary), rng.normal(size=(9, 6)).astype(np.float32)
    np.testing.assert_allclose(again.score(feats), model.score(feats), atol=1e-3)
    assert again.describe()["parameters"] == model.describe()["parameters"] and again.zero_means == (spread == 0)
    if binary:
        assert (tmp_path / "model").stat().st_size < 4 * model.describe()["parameters"] + 350


def test_files_that_are_refused(rng, tmp_path):
    model = random_bshmm(rng)
    with pytest.raises(InputError, match="not orthonormal"):
        through_file(replace(model, bases=replace(model.bases, vectors=2 * model.bases.vectors)), tmp_path / "model")
    with pytest.raises(InputError, match="<Noise> holds"):
        through_file(replace(model, bases=replace(model.bases, noise=-model.bases.noise)), tmp_path / "model")
    through_file(model, tmp_path / "model", binary=False)
    (tmp_path / "model").write_text((tmp_path / "model").read_text().replace("<Version> 1", "<Version> 2"))
    with pytest.raises(InputError, match="format version 2"), read_tokens(tmp_path / "model") as reader:
        Bshmm.read(reader)
