"""The gradient of the MMI objective, less its factor of scale, for the families whose states share their components."""

import numpy as np

from kaldi_subspace.models.discriminative.ebw import ComponentSlopes, Counts
from kaldi_subspace.models.discriminative.mmi import MmiStatistics
from kaldi_subspace.models.discriminative.options import MmiOptions
from kaldi_subspace.models.engine.components import Components
from kaldi_subspace.models.engine.pairs import Pairs
from kaldi_subspace.models.engine.substates import Substates
from kaldi_subspace.models.linalg import chunks, packed, unpacked, weighted_squares
from kaldi_subspace.models.sgmm.model import Sgmm


def net_of(stats: MmiStatistics, name: str) -> np.ndarray:
    return getattr(stats.numerator, name) - getattr(stats.denominator, name)


def counts_of(stats: MmiStatistics, options: MmiOptions, name: str = "counts") -> Counts:
    return Counts.of(getattr(stats.numerator, name), getattr(stats.denominator, name), options)


def _affine(vectors: np.ndarray) -> np.ndarray:
    return np.column_stack([vectors, np.ones(len(vectors))])


def pair_slopes(
    components: Components, pairs: Pairs, stats: MmiStatistics, options: MmiOptions
) -> tuple[np.ndarray, ComponentSlopes]:
    """The gradient for the vectors [P, S], and the components'. A frame with no pair has a zero vector."""
    count, dim, width = components.loadings.shape
    counts, sums, moments = counts_of(stats, options), net_of(stats, "sums"), net_of(stats, "moments")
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


def substate_slopes(
    components: Components, substates: Substates, stats: MmiStatistics, options: MmiOptions
) -> tuple[np.ndarray, ComponentSlopes]:
    """The gradient that the means give the vectors [U, S], and the components'."""
    counts, moments, dim = counts_of(stats, options), net_of(stats, "moments"), components.centres.shape[1]
    slopes, vectors = net_of(stats, "projected"), _affine(substates.vectors)
    for rows in chunks(len(slopes), 512):
        grams = unpacked(counts.net[rows] @ packed(components.gram))
        slopes[rows] -= (grams @ substates.vectors[rows, :, None])[:, :, 0]
    cross = np.roll(moments[:, :dim, dim:], -1, axis=2)
    gram, curvature = weighted_squares(counts.net, vectors), weighted_squares(counts.held, vectors)
    return slopes, ComponentSlopes.of(components.loadings, moments[:, :dim, :dim], cross, gram, curvature)


def logit_slopes(model: Sgmm, stats: MmiStatistics) -> np.ndarray:
    """[U, I]: the gradient for w_i . v_jm."""
    net, gains = net_of(stats, "counts"), net_of(stats, "speaker_gains")
    return net - model.component_weights * (gains if gains.size else net.sum(axis=1, keepdims=True))
