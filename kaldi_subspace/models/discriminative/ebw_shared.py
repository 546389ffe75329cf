"""Extended Baum-Welch for the families whose states share their components: MFA, PLDA, the SGMM and the SMM."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from kaldi_subspace.models.discriminative.ebw import (
    SMALLEST_SHRINK,
    ComponentSlopes,
    Counts,
    anchored,
    row_steps,
    shared_steps,
    stepped_weights,
)
from kaldi_subspace.models.discriminative.mmi import MmiStatistics
from kaldi_subspace.models.discriminative.options import MmiOptions
from kaldi_subspace.models.discriminative.slopes import counts_of, logit_slopes, pair_slopes, substate_slopes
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


def _shares(counts: np.ndarray) -> np.ndarray:
    return (counts + 1e-10) / (counts + 1e-10).sum()


def _stepped_pairs(
    components: Components, pairs: Pairs, first: Pairs, slopes: np.ndarray, counts: Counts, options: MmiOptions
) -> Pairs:
    """`counts` is [J, I]. The smoothing is spherical, as is the vectors' prior."""
    gains, rotations = np.linalg.eigh(components.gram)
    steps = np.empty_like(slopes)
    for i, own in enumerate(pairs.by_component(len(components))):
        curvatures = counts.held[pairs.states[own], i, None] * np.maximum(gains[i], 0) + options.tau
        steps[own] = slopes[own] @ rotations[i] / curvatures @ rotations[i].T
    steps *= np.abs(components.loadings).any(axis=1)[pairs.components]  # a zero column is padding, and stays so
    return replace(pairs, vectors=anchored(pairs.vectors, first.vectors, steps, options))


def _stepped_substates(
    substates: Substates,
    first: Substates,
    slopes: np.ndarray,
    curvatures: np.ndarray,
    stats: MmiStatistics,
    options: MmiOptions,
) -> Substates:
    """`curvatures` [I, S, S] is what a frame in each component says about a vector."""
    held, curvatures = counts_of(stats, options).held, packed(curvatures)
    smoothing = options.tau * _shares(held.sum(axis=0)) @ curvatures
    steps = [
        row_steps(unpacked(held[rows] @ curvatures + smoothing), slopes[rows, None])[:, 0]
        for rows in chunks(len(slopes), 512)
    ]
    weight_counts = counts_of(stats, options, "weight_counts")
    return replace(
        substates,
        vectors=anchored(substates.vectors, first.vectors, np.concatenate(steps), options),
        weights=stepped_weights(substates.weights, first.weights, weight_counts, substates.weight_offsets, options),
    )


def _stepped_precisions(
    precisions: np.ndarray, first: np.ndarray, slopes: ComponentSlopes, options: MmiOptions
) -> np.ndarray:
    covariances = slopes.stepped_covariances(np.linalg.inv(precisions), np.linalg.inv(first), options)
    return symmetric(np.linalg.inv(covariances))


def update_mfa(model: Mfa, first: Mfa, stats: MmiStatistics, options: MmiOptions) -> Mfa:
    """Every state keeps its components: there is no shrinkage."""
    pairs, counts = model.pairs, counts_of(stats, options)
    vector_slopes, slopes = pair_slopes(model.components, pairs, stats, options)
    pair_counts = Counts(counts.net[pairs.states, pairs.components], counts.held[pairs.states, pairs.components])
    step = slopes.mean_step(np.eye(model.loadings.shape[2] + 1), options)
    used = np.abs(model.loadings).any(axis=1, keepdims=True)
    return Mfa(
        anchored(model.means, first.means, step[:, :, -1], options),
        anchored(model.loadings, first.loadings, step[:, :, :-1] * used, options),
        _stepped_precisions(model.precisions, first.precisions, slopes, options),
        _stepped_pairs(model.components, pairs, first.pairs, vector_slopes, counts, options),
        stepped_weights(model.weights, first.weights, pair_counts, pairs.offsets, options),
    )


def _covariances(model: PldaBase) -> np.ndarray:
    return model.channel @ transposed(model.channel) + model.noise[:, :, None] * np.eye(model.dim)


def _stepped_plda(
    model: AnyPlda, first: AnyPlda, slopes: ComponentSlopes, frame: np.ndarray, counts: Counts, options: MmiOptions
) -> AnyPlda:
    """`counts` is [J, I]. U and Lambda take an EM step towards the stepped full covariance."""
    step = slopes.mean_step(frame, options)
    target = slopes.stepped_covariances(_covariances(model), _covariances(first), options)
    channel, noise = factor_analysis_step(target, model.channel, model.noise, SMALLEST_SHRINK * model.noise)
    rows, count = model.weights.shape
    counts = Counts(*(each.reshape(-1, rows * count).sum(axis=0) for each in (counts.net, counts.held)))
    offsets = np.arange(rows + 1) * count
    weights = stepped_weights(model.weights.ravel(), first.weights.ravel(), counts, offsets, options)
    return replace(
        model,
        biases=anchored(model.biases, first.biases, step[:, :, -1], options),
        loadings=anchored(model.loadings, first.loadings, step[:, :, :-1], options),
        channel=channel,
        noise=noise,
        weights=weights.reshape(rows, count),
    )


def update_plda(model: Plda, first: Plda, stats: MmiStatistics, options: MmiOptions) -> Plda:
    counts, frame = counts_of(stats, options), np.eye(model.loadings.shape[2] + 1)
    vector_slopes, slopes = pair_slopes(model.components, model.pairs, stats, options)
    pairs = _stepped_pairs(model.components, model.pairs, first.pairs, vector_slopes, counts, options)
    return replace(_stepped_plda(model, first, slopes, frame, counts, options), pairs=pairs)


def update_tied_plda(model: TiedPlda, first: TiedPlda, stats: MmiStatistics, options: MmiOptions) -> TiedPlda:
    components = model.components
    vector_slopes, slopes = substate_slopes(components, model.substates, stats, options)
    substates = _stepped_substates(model.substates, first.substates, vector_slopes, components.gram, stats, options)
    counts, starts = counts_of(stats, options), model.substates.group_offsets[:-1]
    counts = Counts(np.add.reduceat(counts.net, starts), np.add.reduceat(counts.held, starts))
    return replace(_stepped_plda(model, first, slopes, slopes.average_frame(), counts, options), substates=substates)


def _weight_loading_step(
    model: Sgmm, logits: np.ndarray, counts: Counts, frame: np.ndarray, options: MmiOptions
) -> np.ndarray:
    """[I, S]. The weights are exponential in it, so the curvature holds only nearby: no logit moves by over 1.

    As in maximum-likelihood training, a count is at least what the weights expect.
    """
    vectors = model.substates.vectors
    held = np.maximum(counts.held, counts.held.sum(axis=1, keepdims=True) * model.component_weights)
    step = shared_steps(weighted_squares(held, vectors), (logits.T @ vectors)[:, None], frame, options)[:, 0]
    return step / np.maximum(np.abs(vectors @ step.T).max(axis=0), 1)[:, None]


def update_sgmm(model: Sgmm, first: Sgmm, stats: MmiStatistics, options: MmiOptions) -> Sgmm:
    """The speaker subspace and the speakers' vectors stay as they are."""
    substates, w = model.substates, model.weight_loadings
    vector_slopes, slopes = substate_slopes(model.components, substates, stats, options)
    logits, frame = logit_slopes(model, stats), slopes.average_frame()[:-1, :-1]
    centred = w - _shares(slopes.curvature[:, -1, -1]) @ w
    curvatures = model.components.gram + outer(centred, centred)
    w_step = _weight_loading_step(model, logits, counts_of(stats, options), frame, options)
    return replace(
        model,
        loadings=anchored(model.loadings, first.loadings, slopes.mean_step(frame, options), options),
        weight_loadings=anchored(w, first.weight_loadings, w_step, options),
        precisions=_stepped_precisions(model.precisions, first.precisions, slopes, options),
        substates=_stepped_substates(
            substates, first.substates, vector_slopes + logits @ w, curvatures, stats, options
        ),
    )
