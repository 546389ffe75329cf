"""Extended Baum-Welch for the families whose states share their components: MFA, PLDA, the SGMM and the SMM."""

from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from kaldi_subspace.models.discriminative.ebw import (
    SMALLEST_SHRINK,
    ComponentSlopes,
    Counts,
    K,
    smoothed_step,
    stepped_weights,
)
from kaldi_subspace.models.discriminative.mmi import MmiStatistics
from kaldi_subspace.models.discriminative.options import MmiOptions
from kaldi_subspace.models.engine.components import Components
from kaldi_subspace.models.engine.pairs import Pairs
from kaldi_subspace.models.engine.substates import Substates
from kaldi_subspace.models.linalg import (
    chunks,
    factor_analysis_step,
    outer,
    packed,
    symmetric,
    transposed,
    unpacked,
    weighted_squares,
)
from kaldi_subspace.models.mfa.model import Mfa
from kaldi_subspace.models.plda.model import Plda, PldaBase, TiedPlda
from kaldi_subspace.models.sgmm.model import Sgmm

AnyPlda = TypeVar("AnyPlda", bound=PldaBase)


def _net(stats: MmiStatistics, name: str) -> np.ndarray:
    return getattr(stats.numerator, name) - getattr(stats.denominator, name)


def _counts(stats: MmiStatistics, options: MmiOptions, name: str = "counts", at: Any = ...) -> Counts:
    return Counts.of(getattr(stats.numerator, name)[at], getattr(stats.denominator, name)[at], options)


def _affine(vectors: np.ndarray) -> np.ndarray:
    return np.column_stack([vectors, np.ones(len(vectors))])


def pair_slopes(
    components: Components, pairs: Pairs, stats: MmiStatistics, options: MmiOptions
) -> tuple[np.ndarray, ComponentSlopes]:
    """The gradient for the vectors [P, S], and the components'. A frame with no pair has a zero vector."""
    count, dim, width = components.loadings.shape
    counts, sums, moments = _counts(stats, options), _net(stats, "sums"), _net(stats, "moments")
    slopes, cross = np.empty_like(pairs.vectors), np.empty((count, dim, width + 1))
    gram, curvature = np.empty((2, count, width + 1, width + 1))
    for i, own in enumerate(pairs.by_component(count)):
        vectors, states = _affine(pairs.vectors[own]), pairs.states[own]
        weighted = counts.net[states, i, None] * vectors
        slopes[own] = sums[own] @ components.projections[i] - weighted[:, :-1] @ components.gram[i]
        cross[i], gram[i] = sums[own].T @ vectors, weighted.T @ vectors
        curvature[i] = vectors.T * counts.held[states, i] @ vectors
    cross[:, :, -1], gram[:, -1, -1], curvature[:, -1, -1] = moments[:, :-1, -1], moments[:, -1, -1], counts.held.sum(0)
    return slopes, ComponentSlopes.of(components.loadings, moments[:, :-1, :-1], cross, gram, curvature)


def _stepped_pairs(components: Components, pairs: Pairs, first: Pairs, slopes: np.ndarray, held: np.ndarray) -> Pairs:
    """The prior is spherical, as in maximum-likelihood training."""
    gains, rotations = np.linalg.eigh(components.gram)
    steps, drift = np.empty_like(slopes), pairs.vectors - first.vectors
    for i, own in enumerate(pairs.by_component(len(components))):
        prior = K["vi"] + K["vt"] * np.maximum(gains[i], 0)
        curvatures = held[own, None] * np.maximum(gains[i], 0) + prior
        steps[own] = (
            (slopes[own] @ rotations[i] - K["pull"] * prior * (drift[own] @ rotations[i])) / curvatures @ rotations[i].T
        )
    used = np.abs(components.loadings).any(axis=1)  # a zero column is padding, and stays so
    return replace(pairs, vectors=pairs.vectors + K["v"] * steps * used[pairs.components])


def substate_slopes(
    components: Components, substates: Substates, stats: MmiStatistics, options: MmiOptions
) -> tuple[np.ndarray, ComponentSlopes]:
    """The gradient that the means give the vectors [U, S], and the components'."""
    counts, moments, dim = _counts(stats, options), _net(stats, "moments"), components.centres.shape[1]
    slopes, vectors = _net(stats, "projected"), _affine(substates.vectors)
    for rows in chunks(len(slopes), 512):
        grams = unpacked(counts.net[rows] @ packed(components.gram))
        slopes[rows] -= (grams @ substates.vectors[rows, :, None])[:, :, 0]
    cross = np.roll(moments[:, :dim, dim:], -1, axis=2)
    gram, curvature = weighted_squares(counts.net, vectors), weighted_squares(counts.held, vectors)
    return slopes, ComponentSlopes.of(components.loadings, moments[:, :dim, :dim], cross, gram, curvature)


def _stepped_substates(
    substates: Substates,
    first: Substates,
    slopes: np.ndarray,
    curvatures: np.ndarray,
    stats: MmiStatistics,
    options: MmiOptions,
) -> Substates:
    """`curvatures` [I, S, S] is what a frame in each component says about a vector."""
    held, curvatures = _counts(stats, options).held, packed(curvatures)
    prior, drift = unpacked(K["st"] * _shares(held.sum(axis=0))[None] @ curvatures), substates.vectors - first.vectors
    steps = [
        smoothed_step(unpacked(held[rows] @ curvatures), prior, slopes[rows, None], drift[rows, None])[:, 0]
        for rows in chunks(len(slopes), 512)
    ]
    weight_counts = _counts(stats, options, "weight_counts")
    weights = stepped_weights(substates.weights, first.weights, weight_counts, substates.weight_offsets, K["wt"])
    return replace(substates, vectors=substates.vectors + K["v"] * np.concatenate(steps), weights=weights)


def _shares(counts: np.ndarray) -> np.ndarray:
    return (counts + 1e-10) / (counts + 1e-10).sum()


def _average_frame(slopes: ComponentSlopes) -> np.ndarray:
    """[S + 1, S + 1]: the mean of [v; 1] [v; 1]'."""
    total = slopes.curvature.sum(axis=0)
    return total / max(total[-1, -1], 1e-10)


def _stepped_precisions(precisions: np.ndarray, first: np.ndarray, slopes: ComponentSlopes) -> np.ndarray:
    covariances = slopes.stepped_covariances(np.linalg.inv(precisions), np.linalg.inv(first), K["ct"])
    return symmetric(np.linalg.inv(covariances))


def update_mfa(model: Mfa, first: Mfa, stats: MmiStatistics, options: MmiOptions) -> Mfa:
    """Every state keeps its components: there is no shrinkage."""
    pairs = model.pairs
    vector_slopes, slopes = pair_slopes(model.components, pairs, stats, options)
    counts = _counts(stats, options, at=(pairs.states, pairs.components))
    drift = np.dstack([model.loadings - first.loadings, model.means - first.means])
    step = slopes.mean_step(K["mt"] * np.eye(drift.shape[2]), drift)
    return Mfa(
        model.means + step[:, :, -1],
        model.loadings + step[:, :, :-1] * np.abs(model.loadings).any(axis=1, keepdims=True),
        _stepped_precisions(model.precisions, first.precisions, slopes),
        _stepped_pairs(model.components, pairs, first.pairs, vector_slopes, counts.held),
        stepped_weights(model.weights, first.weights, counts, pairs.offsets, K["wt"]),
    )


def _covariances(model: PldaBase) -> np.ndarray:
    return model.channel @ transposed(model.channel) + model.noise[:, :, None] * np.eye(model.dim)


def _stepped_plda(
    model: AnyPlda, first: AnyPlda, slopes: ComponentSlopes, prior: np.ndarray, counts: Counts
) -> AnyPlda:
    """`counts` is [J, I]. U and Lambda take an EM step towards the stepped full covariance."""
    step = slopes.mean_step(K["mt"] * prior, np.dstack([model.loadings - first.loadings, model.biases - first.biases]))
    target = slopes.stepped_covariances(_covariances(model), _covariances(first), K["ct"])
    channel, noise = factor_analysis_step(target, model.channel, model.noise, SMALLEST_SHRINK * model.noise)
    rows, count = model.weights.shape
    counts = Counts(*(each.reshape(-1, rows * count).sum(axis=0) for each in (counts.net, counts.held)))
    weights = stepped_weights(
        model.weights.ravel(), first.weights.ravel(), counts, np.arange(rows + 1) * count, K["wt"]
    )
    return replace(
        model,
        biases=model.biases + step[:, :, -1],
        loadings=model.loadings + step[:, :, :-1],
        channel=channel,
        noise=noise,
        weights=weights.reshape(rows, count),
    )


def update_plda(model: Plda, first: Plda, stats: MmiStatistics, options: MmiOptions) -> Plda:
    pairs, counts = model.pairs, _counts(stats, options)
    vector_slopes, slopes = pair_slopes(model.components, pairs, stats, options)
    held = counts.held[pairs.states, pairs.components]
    pairs = _stepped_pairs(model.components, pairs, first.pairs, vector_slopes, held)
    return replace(_stepped_plda(model, first, slopes, np.eye(model.loadings.shape[2] + 1), counts), pairs=pairs)


def update_tied_plda(model: TiedPlda, first: TiedPlda, stats: MmiStatistics, options: MmiOptions) -> TiedPlda:
    components = model.components
    vector_slopes, slopes = substate_slopes(components, model.substates, stats, options)
    substates = _stepped_substates(model.substates, first.substates, vector_slopes, components.gram, stats, options)
    counts, starts = _counts(stats, options), model.substates.group_offsets[:-1]
    counts = Counts(np.add.reduceat(counts.net, starts), np.add.reduceat(counts.held, starts))
    return replace(_stepped_plda(model, first, slopes, _average_frame(slopes), counts), substates=substates)


def logit_slopes(model: Sgmm, stats: MmiStatistics) -> np.ndarray:
    """[U, I]: the gradient for w_i . v_jm."""
    net, gains = _net(stats, "counts"), _net(stats, "speaker_gains")
    return net - model._weights * (gains if gains.size else net.sum(axis=1, keepdims=True))


def update_sgmm(model: Sgmm, first: Sgmm, stats: MmiStatistics, options: MmiOptions) -> Sgmm:
    """The speaker subspace and the speakers' vectors stay as they are."""
    substates, w = model.substates, model.weight_loadings
    vector_slopes, slopes = substate_slopes(model.components, substates, stats, options)
    logits, average = logit_slopes(model, stats), _average_frame(slopes)[:-1, :-1]
    centred = w - _shares(slopes.curvature[:, -1, -1]) @ w
    curvatures = model.components.gram + outer(centred, centred)
    weight_slopes, drift = (logits.T @ substates.vectors)[:, None], (w - first.weight_loadings)[:, None]
    weight_step = smoothed_step(slopes.curvature[:, :-1, :-1], K["swt"] * average, weight_slopes, drift)[:, 0]
    return replace(
        model,
        loadings=model.loadings + slopes.mean_step(K["mt"] * average, model.loadings - first.loadings),
        weight_loadings=w + K["sw"] * weight_step,
        precisions=_stepped_precisions(model.precisions, first.precisions, slopes),
        substates=_stepped_substates(
            substates, first.substates, vector_slopes + logits @ w, curvatures, stats, options
        ),
    )
