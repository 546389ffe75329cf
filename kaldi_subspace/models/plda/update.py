"""PLDA's training recipe (Table I): the start from a diagonal GMM, and EM over all parameters."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.models.engine.pair_update import smoothed_counts, update_means
from kaldi_subspace.models.engine.pairs import Pairs, PairStatistics
from kaldi_subspace.models.engine.substate_engine import SubstateStatistics
from kaldi_subspace.models.engine.substates import Substates, growth_target
from kaldi_subspace.models.gmm import DiagGaussians, GmmStatistics
from kaldi_subspace.models.linalg import (
    chunks,
    packed,
    principal_axes,
    regress,
    symmetric,
    transposed,
    unpacked,
    variance_floor,
    weighted_squares,
)
from kaldi_subspace.models.plda.model import Plda, PldaBase, TiedPlda
from kaldi_subspace.models.plda.options import PldaOptions
from kaldi_subspace.models.ubm.model import DiagBackground, FactorAnalysers, discriminant_axes
from kaldi_subspace.models.ubm.update import factor_loglike, fit_factors

Model = TypeVar("Model", bound=PldaBase)

_STATE_SHARE = 0.3  # of a component's variance that the state variables start with


def update_diagonal(model: DiagBackground, stats: GmmStatistics) -> DiagBackground:
    old, new = model.gaussians, stats.gaussians()
    trust = (new.weights / (new.weights + 10))[:, None]
    floor = 0.01 * variance_floor(new.weights @ new.variances / new.weights.sum())
    variances = np.maximum(trust * new.variances + (1 - trust) * old.variances, floor)
    weights = (new.weights + 1e-3) / (new.weights + 1e-3).sum()
    return DiagBackground(DiagGaussians(weights, trust * new.means + (1 - trust) * old.means, variances))


def _principal_basis(gaussians: DiagGaussians, width: int, share: float) -> np.ndarray:
    """[I, D, width]: the means' principal directions, scaled to explain about `share` of each Gaussian's variance."""
    scales = np.sqrt(gaussians.weights @ gaussians.variances)
    offsets = (gaussians.means - gaussians.weights @ gaussians.means) / scales
    values, vectors = principal_axes(offsets.T * gaussians.weights @ offsets)
    values, vectors = values[:width], vectors[:, :width]
    spread = np.sqrt(values)  # a flatter spectrum, so that EM starts with every direction alive
    basis = vectors * np.sqrt(spread * share * len(scales) / spread.sum())
    return np.sqrt(gaussians.variances)[:, :, None] * basis


def initial_background(gaussians: DiagGaussians, channel_dim: int) -> FactorAnalysers:
    """Step 1."""
    return FactorAnalysers(
        gaussians.weights, gaussians.means, _principal_basis(gaussians, channel_dim, 0.5), gaussians.variances / 2
    )


def initial_plda(background: FactorAnalysers, num_pdfs: int, state_dim: int, options: PldaOptions) -> Plda | TiedPlda:
    """Every state is the background model. G starts along the directions that part the components' means."""
    axes = discriminant_axes(background.weights, background.means, background.covariances)
    shared: dict[str, Any] = {
        "background": background,
        "biases": background.means,
        "channel": background.basis,
        "noise": background.noise,
        "loadings": np.tile(np.sqrt(_STATE_SHARE) * axes[:, :state_dim], (len(background), 1, 1)),
        "weights": background.weights[None],
        "point_estimate": options.likelihood == "point",
    }
    if options.tied:
        return TiedPlda(**shared, substates=Substates.initial(np.zeros(state_dim), np.arange(num_pdfs)))
    return Plda(**shared, pairs=Pairs.none(num_pdfs, state_dim))


def _weights(counts: np.ndarray, classes: np.ndarray, options: PldaOptions) -> np.ndarray:
    if options.weights == "global":
        counts = counts.sum(axis=0, keepdims=True) + 1e-3
    else:
        counts = smoothed_counts(counts, classes, options.weight_smoothing)
    return counts / counts.sum(axis=1, keepdims=True)


def _with_covariances(model: Model, scatter: np.ndarray, counts: np.ndarray, options: PldaOptions) -> Model:
    """U and Lambda (equation 18), from the scatter about the states' means."""
    channel, noise = fit_factors(model.channel, model.noise, scatter, counts, options.cov_smoothing)
    # With very few frames, smoothing can cost more than the step gains.
    if factor_loglike(channel, noise, scatter, counts) < factor_loglike(model.channel, model.noise, scatter, counts):
        return model
    return replace(model, channel=channel, noise=noise)


def update_plda(model: Plda, stats: PairStatistics, classes: np.ndarray, options: PldaOptions) -> Plda:
    """Steps 4 and 5. The first iteration only finds the pairs that have enough frames for a variable."""
    pairs = model.pairs
    if len(pairs):
        update = update_means(model.components, pairs, stats, classes, options)
        model = replace(model, biases=update.centres, loadings=update.loadings)
        model = _with_covariances(model, update.scatter, stats.counts.sum(axis=0), options)
        pairs = replace(pairs, vectors=update.vectors)
    # A pair keeps its variable once it has one: dropping it could lower the likelihood.
    kept = (smoothed_counts(stats.counts, classes, options.weight_smoothing) >= options.min_count) | (
        pairs.index_table(len(model.biases)) >= 0
    )
    if not kept.any():
        raise InputError(f"--min-count is {options.min_count:g}, but no state has that many frames in any component")
    return replace(model, pairs=pairs.restricted_to(kept), weights=_weights(stats.counts, classes, options))


def update_tied_plda(
    model: TiedPlda,
    stats: SubstateStatistics,
    classes: np.ndarray,
    iteration: int,
    options: PldaOptions,
    num_substates: int,
) -> TiedPlda:
    """The variables and the shared parameters take turns, so that each step is a true M-step."""
    substates = model.substates.reweighted(stats.weight_counts)
    state_counts = np.add.reduceat(stats.counts, substates.group_offsets[:-1])
    curvature = np.tensordot(stats.component_counts / stats.frames, model.components.gram, 1)
    if iteration % 2 == 0:
        substates = replace(substates, vectors=_tied_vectors(model, stats))
    else:
        model = _tied_components(model, stats, options)
    target = growth_target(model.num_pdfs, num_substates, iteration, options.num_iters)
    substates = substates.split(stats.weight_counts, target, curvature, np.random.default_rng(iteration))
    return replace(model, substates=substates, weights=_weights(state_counts, classes, options))


def _tied_vectors(model: TiedPlda, stats: SubstateStatistics) -> np.ndarray:
    """The posterior means under the prior N(0, I)."""
    grams, vectors = packed(model.components.gram), np.empty_like(stats.projected)
    for rows in chunks(len(vectors), 512):
        precisions = unpacked(stats.counts[rows] @ grams) + np.eye(vectors.shape[1])
        vectors[rows] = np.linalg.solve(precisions, stats.projected[rows, :, None])[:, :, 0]
    return vectors


def _tied_components(model: TiedPlda, stats: SubstateStatistics, options: PldaOptions) -> TiedPlda:
    vectors = np.column_stack([np.ones(len(model.substates)), model.substates.vectors])
    gram, cross = weighted_squares(stats.counts, vectors), stats.moments[:, :-1, model.dim :]
    start = np.concatenate([np.zeros((*model.biases.shape, 1)), model.loadings], axis=2)
    prior = options.map_tau * gram.sum(axis=0) / stats.frames
    solved = regress(cross + start @ prior, gram + prior, start)
    scatter = symmetric(stats.scatter + (solved @ gram - 2 * cross) @ transposed(solved))
    model = replace(model, biases=model.biases + solved[:, :, 0], loadings=solved[:, :, 1:])
    return _with_covariances(model, scatter, stats.component_counts, options)
