"""The SGMM's start, and which parameters each iteration updates, splits and grows."""

from dataclasses import replace
from typing import TypeVar

import numpy as np

from kaldi_subspace.models.engine.substates import Substates, growth_target
from kaldi_subspace.models.sgmm import estimate
from kaldi_subspace.models.sgmm.model import Sgmm, SgmmStatistics
from kaldi_subspace.models.sgmm.options import SgmmOptions, StateOptions
from kaldi_subspace.models.ubm.model import FullGmm, discriminant_axes

Model = TypeVar("Model", bound=Sgmm)

_FIRST_SPEAKER_ITER = 3
_SPEAKER_TAU = 100.0


def _axes(ubm: FullGmm) -> np.ndarray:
    return discriminant_axes(ubm.weights, ubm.means, ubm.covariances)


def initial_loadings(ubm: FullGmm, width: int) -> np.ndarray:
    """[I, D, width]: each component's mean, then the directions that best part the components, over and over."""
    axes = _axes(ubm)[:, np.arange(width - 1) % ubm.dim]
    return np.concatenate([ubm.means[:, :, None], np.broadcast_to(axes, (len(ubm), *axes.shape))], axis=2)


def initial_sgmm(
    ubm: FullGmm, pdf_groups: np.ndarray, pdf_classes: np.ndarray, phn_dim: int, options: SgmmOptions
) -> Sgmm:
    """Every state starts as the UBM with equal weights."""
    count, width = len(ubm), min(phn_dim, ubm.dim + 1)
    return Sgmm(
        ubm,
        initial_loadings(ubm, width),
        np.zeros((count, width)),
        ubm.precisions,
        Substates.initial(np.eye(width)[0], pdf_groups),
        np.tile(_axes(ubm)[:, : options.spk_dim], (count, 1, 1)),
        np.zeros((count, options.spk_dim * options.spk_dep_weights)),
        pdf_classes=pdf_classes,
    )


def is_loading_turn(iteration: int) -> bool:
    """M is updated on every third iteration, and v on the others.

    Both explain the same residual. Updated from the same statistics they overshoot, and the likelihood swings.
    """
    return iteration % 3 == 2


def update_states(
    model: Model,
    stats: SgmmStatistics,
    options: StateOptions,
    move_vectors: bool = True,
    solve: estimate.WeightSolver = estimate.free_weight_step,
    penalty: estimate.WeightPenalty = estimate.no_penalty,
) -> Model:
    """All but the mean projections: Sigma given the old v, then v, then w given the new v, and c."""
    substates = model.substates.reweighted(stats.weight_counts)
    if move_vectors:
        substates = replace(substates, vectors=estimate.estimate_vectors(model, stats, options.vector_smoothing))
    return replace(
        model,
        precisions=estimate.estimate_precisions(model, stats, options.cov_smoothing),
        substates=substates,
        weight_loadings=estimate.estimate_weight_loadings(
            model.weight_loadings, substates.vectors, stats, options.weight_smoothing, solve, penalty
        ),
    )


def split_substates(model: Model, stats: SgmmStatistics, iteration: int, final: int, options: StateOptions) -> Model:
    target = growth_target(model.num_pdfs, final, iteration, options.num_iters)
    random = np.random.default_rng([options.seed, iteration])
    curvature = estimate.average_curvature(model, stats)
    return replace(model, substates=model.substates.split(stats.weight_counts, target, curvature, random))


def iterations_to_grow(phn_dim: int, dim: int) -> int:
    """The subspace grows by `dim` after each update of M, and the last growth needs a round of training."""
    return 3 * max(-(-(phn_dim - 1) // dim), 1)


def grow_subspace(model: Sgmm, width: int) -> Sgmm:
    """The new coordinates start at zero, so every likelihood stays as it is."""
    old = model.loadings.shape[2]
    more = ((0, 0), (0, width - old))
    return replace(
        model,
        loadings=np.concatenate([model.loadings, initial_loadings(model.ubm, width)[:, :, old:]], axis=2),
        weight_loadings=np.pad(model.weight_loadings, more),
        substates=replace(model.substates, vectors=np.pad(model.substates.vectors, more)),
    )


def update_sgmm(
    model: Sgmm,
    stats: SgmmStatistics,
    iteration: int,
    options: SgmmOptions,
    states: StateOptions,
    *,
    phn_dim: int,
    num_substates: int,
    num_speakers: int,
) -> Sgmm:
    """With a speaker subspace, one iteration in three goes to the speaker vectors, and N and u move along with v."""
    has_speakers, loading_turn = len(model.speaker_vectors) > 0, is_loading_turn(iteration)
    if has_speakers and iteration % 3 == 0:
        updated = replace(model, speaker_vectors=estimate.estimate_speaker_vectors(model, stats))
    elif loading_turn:
        start = initial_loadings(model.ubm, model.loadings.shape[2])
        updated = replace(model, loadings=estimate.estimate_loadings(model, stats, start, options.map_tau))
        updated = update_states(updated, stats, states, move_vectors=False)
    else:
        updated = update_states(model, stats, states)
        if has_speakers:
            updated = replace(updated, speaker_loadings=estimate.estimate_speaker_loadings(model, stats, _SPEAKER_TAU))
        if has_speakers and model.speaker_weight_loadings.size:
            weights = estimate.estimate_speaker_weight_loadings(model, stats, _SPEAKER_TAU)
            updated = replace(updated, speaker_weight_loadings=weights)
    updated = split_substates(updated, stats, iteration, num_substates, states)
    if (width := model.loadings.shape[2]) < phn_dim and loading_turn:
        updated = grow_subspace(updated, min(phn_dim, width + model.dim))
    if model.speaker_dim and iteration == _FIRST_SPEAKER_ITER - 1:
        updated = replace(updated, speaker_vectors=np.zeros((num_speakers, model.speaker_dim)))
    return updated


def update_alignment_model(model: Sgmm, stats: SgmmStatistics, options: SgmmOptions, states: StateOptions) -> Sgmm:
    """Refit the shared parameters of a model that has lost its speaker vectors, for a first decoding pass."""
    model = replace(model, loadings=estimate.estimate_loadings(model, stats, model.loadings, options.map_tau))
    return update_states(model, stats, states, move_vectors=False)
