"""The SGMM's estimators, one for each kind of parameter. With no smoothing they are those of `sgmm2-est`."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from kaldi_subspace.models.linalg import (
    chunks,
    estimate_covariances,
    log_softmax,
    newton_step,
    outer,
    owners_of,
    packed,
    packed_squares,
    regress,
    symmetric,
    tile_map,
    transposed,
    unpacked,
    weighted_squares,
)
from kaldi_subspace.models.sgmm.model import Sgmm, SgmmStatistics

_HALVINGS = 10
_WEIGHT_STEPS = 3
_CENTRE_HOLD = 0.01
_LEAST_SPREAD = 1e-3  # of the vectors' widest direction; on real speech the narrowest has about 1e-2

# (curvature [I, S, S], gradient [I, S], the projections [I, S]) -> the step to try [I, S]
WeightSolver = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]
WeightPenalty = Callable[[np.ndarray], float]  # what that solver subtracts from the auxiliary function


def _log_gains(stats: SgmmStatistics, rows: slice) -> np.ndarray | float:
    """What the training speakers add, on average, to each substate's logits."""
    if not stats.speaker_gains.size:
        return 0.0
    gains = stats.speaker_gains[rows]
    return np.log(np.where(gains.any(axis=1, keepdims=True), gains + 1e-300, 1.0))


def average_curvature(model: Sgmm, stats: SgmmStatistics) -> np.ndarray:
    """[S, S]: what one average frame says about a substate's vector."""
    counts = stats.component_counts
    return np.tensordot(counts / counts.sum(), model.components.gram, 1)


def _class_means(model: Sgmm, counts: np.ndarray) -> np.ndarray:
    """[U, S], weighted by `counts` [U]. Each mean has one frame of the overall one, for a class with no frames."""
    substates = model.substates
    group_classes = np.zeros(len(substates.group_offsets) - 1, np.int64)
    if model.pdf_classes is not None:
        group_classes[substates.pdf_groups] = model.pdf_classes
    classes = group_classes[owners_of(substates.group_offsets)]
    sums = np.tile(counts @ substates.vectors / counts.sum(), (classes.max() + 1, 1))
    np.add.at(sums, classes, counts[:, None] * substates.vectors)
    return (sums / (1 + np.bincount(classes, counts))[:, None])[classes]


def estimate_vectors(model: Sgmm, stats: SgmmStatistics, smoothing: float) -> np.ndarray:
    """One Newton step for each substate, halved until its auxiliary function rises.

    The prior counts as `smoothing` average frames that lie on the mean vector of the substate's class.
    """
    vectors, w = model.substates.vectors, model.weight_loadings
    totals = stats.counts.sum(axis=1)
    prior = smoothing * average_curvature(model, stats)
    prior_linear = _class_means(model, totals) @ prior
    grams, squares = packed(model.components.gram), packed_squares(w).astype(np.float32)

    def estimate(rows: slice) -> np.ndarray:
        counts, start, offsets = stats.counts[rows], vectors[rows], _log_gains(stats, rows)
        quadratic = unpacked(counts @ grams + packed(prior))
        slope = stats.projected[rows] + prior_linear[rows] - (quadratic @ start[:, :, None])[:, :, 0]
        logits = log_softmax(start @ w.T + offsets)
        expected = totals[rows, None] * np.exp(logits)
        curvature = quadratic + unpacked(_singles(np.maximum(counts, expected)) @ squares)
        step = newton_step(curvature, (slope + (counts - expected) @ w)[:, :, None])[:, :, 0]
        linear_gain = (slope * step).sum(axis=1)
        quadratic_loss = ((quadratic @ step[:, :, None])[:, :, 0] * step).sum(axis=1) / 2
        updated, waiting, moves = start.copy(), np.arange(len(start)), step @ w.T
        for size in 0.5 ** np.arange(_HALVINGS):
            change = log_softmax(logits[waiting] + size * moves[waiting]) - logits[waiting]
            gain = (
                size * linear_gain[waiting] - size**2 * quadratic_loss[waiting] + (counts[waiting] * change).sum(axis=1)
            )
            better = waiting[gain >= 0]
            updated[better] += size * step[better]
            if not len(waiting := waiting[gain < 0]):
                break
        return updated

    return np.concatenate(list(tile_map.get()(estimate, chunks(len(vectors), 512))))


def _singles(counts: np.ndarray) -> np.ndarray:
    """float32 is enough for a curvature. Counts too small to matter would be slow subnormals there."""
    return np.maximum(counts, 1e-20).astype(np.float32)


def vector_scatter(model: Sgmm, stats: SgmmStatistics) -> np.ndarray:
    """[I, S, S]: the sums of v v', Q_i."""
    return weighted_squares(stats.counts, model.substates.vectors)


def _missing_spread(vectors: np.ndarray, stats: SgmmStatistics) -> np.ndarray:
    """[S, S]: what the mean of v v' lacks of the least spread. It is zero unless the vectors hardly span the subspace.

    The priors of M and w follow the vectors' spread. In a direction with none, as with fewer states than dimensions,
    the statistics' rounding would decide the update, and the next split would move the substates there.
    """
    totals = stats.counts.sum(axis=1)
    spreads, axes = np.linalg.eigh((vectors.T * totals) @ vectors / totals.sum())
    return (axes * np.maximum(_LEAST_SPREAD * spreads[-1] - spreads, 0)) @ axes.T


def estimate_loadings(model: Sgmm, stats: SgmmStatistics, prior_mean: np.ndarray, tau: float) -> np.ndarray:
    """MAP: the prior counts as `tau` frames that lie on `prior_mean` and have the corpus's spread of vectors.

    It holds how the means move with the vectors, but hardly where they are centred, which few frames can tell.
    """
    scatter = vector_scatter(model, stats)
    mean = stats.counts.sum(axis=1) @ model.substates.vectors / stats.counts.sum()
    prior = tau * (scatter.sum(axis=0) / stats.counts.sum() - (1 - _CENTRE_HOLD) * np.outer(mean, mean))
    prior += tau * _missing_spread(model.substates.vectors, stats)
    loadings = regress(stats.cross + prior_mean @ prior, scatter + prior, model.loadings)
    if tau == 0:
        starved = stats.component_counts < model.dim
        loadings[starved] = model.loadings[starved]
    return loadings


def estimate_precisions(model: Sgmm, stats: SgmmStatistics, smoothing: float) -> np.ndarray:
    scatter = vector_scatter(model, stats)
    residual = stats.scatter + (model.loadings @ scatter - 2 * stats.cross) @ transposed(model.loadings)
    counts = stats.component_counts
    if smoothing == 0:  # too few frames for a full covariance
        starved = counts < 2 * model.dim
        residual[starved] *= np.eye(model.dim)
    return symmetric(np.linalg.inv(estimate_covariances(residual, counts, smoothing)))


def no_penalty(_: np.ndarray) -> float:
    return 0.0


def free_weight_step(curvature: np.ndarray, gradient: np.ndarray, _: np.ndarray) -> np.ndarray:
    return newton_step(curvature, gradient[:, :, None])[:, :, 0]


def estimate_weight_loadings(
    w: np.ndarray,
    vectors: np.ndarray,
    stats: SgmmStatistics,
    smoothing: float,
    solve: WeightSolver = free_weight_step,
    penalty: WeightPenalty = no_penalty,
) -> np.ndarray:
    """A few Newton steps on all the projections at once, each halved until the auxiliary function rises."""
    totals = stats.counts.sum(axis=1)
    observed = stats.counts.T @ vectors
    centred = vectors - totals @ vectors / totals.sum()
    prior = smoothing * (centred.T * totals) @ centred / totals.sum() + smoothing * _missing_spread(vectors, stats)
    tiles = chunks(len(vectors), 512)

    def normalisers(w: np.ndarray, derivatives: bool, rows: slice) -> tuple[float, Any, Any]:
        """What some substates' softmax denominators take from the value and the gradient, and add to the curvature."""
        logits = vectors[rows] @ w.T + _log_gains(stats, rows)
        peaks = logits.max(axis=1)
        logits -= peaks[:, None]
        expected = np.exp(np.maximum(logits, -60, out=logits), out=logits)
        sums = expected.sum(axis=1)
        loss = totals[rows] @ (peaks + np.log(sums))
        if not derivatives:
            return loss, 0.0, 0.0
        expected *= (totals[rows] / sums)[:, None]
        squares = packed_squares(vectors[rows].astype(np.float32))
        return loss, expected.T @ vectors[rows], _singles(np.maximum(stats.counts[rows], expected)).T @ squares

    def evaluate(w: np.ndarray, derivatives: bool) -> tuple[float, np.ndarray, np.ndarray]:
        value = float((w * (observed - w @ prior / 2)).sum()) - penalty(w)
        gradient, curvature = observed - w @ prior, np.tile(packed(prior), (len(w), 1))
        for loss, pull, bend in tile_map.get()(partial(normalisers, w, derivatives), tiles):
            value -= loss
            gradient -= pull
            curvature += bend
        return value, gradient, curvature

    value, gradient, curvature = evaluate(w, True)
    for steps_left in reversed(range(_WEIGHT_STEPS)):
        step = solve(unpacked(curvature), gradient, w)
        for size in 0.5 ** np.arange(_HALVINGS):
            reached = evaluate(w + size * step, steps_left > 0)
            if reached[0] >= value:
                w, (value, gradient, curvature) = w + size * step, reached
                break
        else:
            break
    return w


def estimate_speaker_loadings(model: Sgmm, stats: SgmmStatistics, tau: float) -> np.ndarray:
    """`tau` frames hold each N_i where it is."""
    scatter = weighted_squares(stats.speaker_counts, model.speaker_vectors)
    prior = tau * scatter.sum(axis=0) / stats.frames
    return model.speaker_loadings + transposed(newton_step(scatter + prior, transposed(stats.speaker_cross)))


def estimate_speaker_weight_loadings(model: Sgmm, stats: SgmmStatistics, tau: float) -> np.ndarray:
    """One Newton step. It takes the larger of the seen and the expected count as the curvature, and so falls short."""
    vectors, counts, expected = model.speaker_vectors, stats.speaker_counts, stats.speaker_expected
    curvature = weighted_squares(np.maximum(counts, expected), vectors)
    curvature += tau * curvature.sum(axis=0) / stats.frames
    return (
        model.speaker_weight_loadings + newton_step(curvature, ((counts - expected).T @ vectors)[:, :, None])[:, :, 0]
    )


def estimate_speaker_vectors(model: Sgmm, stats: SgmmStatistics, min_frames: float = 20.0) -> np.ndarray:
    """One Newton step for each speaker that has `min_frames`. It is exact without speaker-dependent weights."""
    grams = transposed(model.speaker_loadings) @ model.precisions @ model.speaker_loadings
    curvature, gradient = np.tensordot(stats.speaker_counts, grams, 1), stats.speaker_residuals
    if (u := model.speaker_weight_loadings).size:
        curvature += np.tensordot(np.maximum(stats.speaker_counts, stats.speaker_expected), outer(u, u), 1)
        gradient = gradient + (stats.speaker_counts - stats.speaker_expected) @ u
    enough = stats.speaker_counts.sum(axis=1, keepdims=True) >= min_frames
    return model.speaker_vectors + enough * newton_step(curvature, gradient[:, :, None])[:, :, 0]
