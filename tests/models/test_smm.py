from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from kaldi_subspace import InputError
from kaldi_subspace.models.sgmm import estimate
from kaldi_subspace.models.sgmm.options import StateOptions
from kaldi_subspace.models.smm.mixing import mixing_statistics, solve_mixing
from kaldi_subspace.models.smm.options import SmmOptions
from kaldi_subspace.models.smm.update import initial_smm, mixed, on_components_of, update_smm
from kaldi_subspace.models.ubm.model import FullGmm
from tests.models import planted

STATES = StateOptions(num_iters=24, cov_smoothing=0, vector_smoothing=0, weight_smoothing=0)


def planted_target(seed, count=4):
    """Three sources, mixing weights on the simplex, the target that they make and its frames."""
    rng = np.random.default_rng(seed)
    base = planted.random_sgmm(rng, num_pdfs=30, count=count, pdfs_per_group=1, most=1)
    sources = [
        replace(
            base,
            loadings=base.loadings + 0.4 * rng.normal(size=base.loadings.shape),
            weight_loadings=0.4 * rng.normal(size=base.weight_loadings.shape),
        )
        for _ in range(3)
    ]
    weights = rng.dirichlet(np.ones(3), count)
    target = replace(
        base,
        loadings=mixed(weights, np.stack([source.loadings for source in sources], 1)),
        weight_loadings=mixed(weights, np.stack([source.weight_loadings for source in sources], 1)),
    )
    return sources, weights, target, planted.sample(target, rng, 500)


def train(sources, batch, **settings):
    options = SmmOptions(sources=tuple("abc"[: len(sources)]), **{"map_tau": 0, **settings})
    model = initial_smm(sources, np.arange(30), np.arange(30) // 3, options)
    for iteration in range(STATES.num_iters):
        model = update_smm(model, planted.gather(model, batch), iteration, sources, options, STATES, 30)
    return model


def test_equations_5_to_7_recover_planted_weights():
    sources, weights, target, batch = planted_target(0)
    stats, loadings = planted.gather(target, batch), np.stack([source.loadings for source in sources], 1)
    linear, curvature = mixing_statistics(
        loadings, target.precisions, stats.cross, estimate.vector_scatter(target, stats)
    )
    np.testing.assert_allclose(solve_mixing(linear, curvature, np.zeros((4, 3)), False, 0), weights, atol=0.02)


@pytest.mark.parametrize("simplex", [False, True])
def test_training_from_a_flat_start_recovers_planted_weights(simplex):
    sources, weights, _, batch = planted_target(1)
    found = train(sources, batch, simplex=simplex).mixing.weights
    scale = 1 if simplex else found.sum(axis=1).mean()  # free weights trade a common scale with the vectors
    np.testing.assert_allclose(found / scale, weights, atol=0.03)


def test_mixed_weight_projections_stay_mixtures_and_near_the_planted_ones():
    sources, weights, _, batch = planted_target(2)
    model = train(sources, batch, simplex=True, mix_weight_projections=True)
    stacked = np.stack([source.weight_loadings for source in sources], 1)
    np.testing.assert_allclose(model.weight_loadings, mixed(model.mixing.projection_weights, stacked), atol=1e-8)
    np.testing.assert_allclose(model.mixing.projection_weights, weights, atol=0.1)


def random_problem(rng, size=4):
    root = rng.normal(size=(size, size))
    return 3 * rng.normal(size=size), root @ root.T + 0.1 * np.eye(size)


@pytest.mark.parametrize("seed", range(5))
def test_simplex_solution_equals_a_general_solvers(seed):
    b, c = random_problem(np.random.default_rng(seed))
    start, total = np.full(4, 0.25), {"type": "eq", "fun": lambda a: a.sum() - 1}
    theirs = minimize(lambda a: a @ c @ a / 2 - a @ b, start, bounds=[(0, 1)] * 4, constraints=total, tol=1e-12)
    np.testing.assert_allclose(solve_mixing(b[None], c[None], start[None], True, 0)[0], theirs.x, atol=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_l1_solution_meets_its_optimality_conditions(seed):
    b, c = random_problem(np.random.default_rng(seed))
    penalty = np.median(np.abs(b))
    a = solve_mixing(b[None], c[None], np.full((1, 4), 0.25), False, penalty)[0]
    gradient, active = b - c @ a, a != 0
    assert active.any()
    np.testing.assert_allclose(gradient[active], penalty * np.sign(a[active]), atol=1e-4)
    assert (np.abs(gradient[~active]) <= penalty + 1e-4).all()


@pytest.mark.parametrize(
    "settings", [{}, {"simplex": True}, {"l1_penalty": 5.0}, {"mix_weight_projections": True}, {"map_tau": 20}]
)
@pytest.mark.parametrize("copies", [1, 2])
def test_singular_statistics_train_to_finite_values(settings, copies):
    """One source or the same one twice, and a component that no frame reaches."""
    sources, _, _, batch = planted_target(3)
    batch = batch.rows(np.arange(0, len(batch), 10))
    model = train([sources[0]] * copies, replace(batch, selection=batch.selection[:, :3].copy()), **settings)
    assert np.isfinite(model.score(batch.feats)).all()
    np.testing.assert_allclose(model.mixing.weights[3], 1 / copies)
    np.testing.assert_allclose(model.mixing.weights[:, 0], model.mixing.weights[:, -1], atol=1e-3)


def test_map_moves_from_the_prior_to_maximum_likelihood_as_tau_falls():
    sources, _, target, batch = planted_target(4)
    stats = planted.gather(target, batch)
    scatter, prior = estimate.vector_scatter(target, stats), sources[0].loadings
    np.testing.assert_allclose(estimate.estimate_loadings(target, stats, prior, 1e11), prior, atol=1e-3)
    likeliest = stats.cross @ np.linalg.inv(scatter)
    np.testing.assert_allclose(estimate.estimate_loadings(target, stats, prior, 1e-3), likeliest, atol=1e-3)


def test_a_large_l1_penalty_zeroes_the_weight_projections_too():
    sources, _, _, batch = planted_target(5)
    batch = batch.rows(np.arange(0, len(batch), 10))
    model = train(sources, batch, l1_penalty=1e6, mix_weight_projections=True, map_tau=10)
    assert not model.mixing.weights.any() and np.abs(model.mixing.projection_weights).max() < 1e-6
    with pytest.raises(InputError, match="every mixing weight"):
        train(sources, batch, l1_penalty=1e6)


def test_a_source_carried_to_a_shuffled_and_moved_ubm_keeps_its_subspace():
    source = planted.random_sgmm(np.random.default_rng(6))
    source = replace(source, ubm=replace(source.ubm, means=5 * source.ubm.means))
    order = np.array([3, 0, 4, 1, 2])
    ubm = FullGmm(source.ubm.weights[order], source.ubm.means[order] + 0.2, source.ubm.precisions[order])
    carried = on_components_of(ubm, source)
    np.testing.assert_allclose(carried.loadings[:, :, 1:], source.loadings[order, :, 1:], atol=1e-6)
    np.testing.assert_allclose(carried.loadings @ source.substates.vectors.mean(axis=0), ubm.means, atol=1e-6)
