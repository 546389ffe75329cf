"""Estimation for MFA and PLDA: the pairs' vectors and weights, and the loadings that carry the vectors."""

from dataclasses import dataclass

import numpy as np

from kaldi_subspace.models.engine.components import Components
from kaldi_subspace.models.engine.pairs import Pairs, PairStatistics
from kaldi_subspace.models.linalg import outer, regress, symmetric, transposed
from kaldi_subspace.models.options import PairPriorOptions

_CLASS_SMOOTHING = 20.0  # frames of the overall weights that each class's get


def smoothed_counts(counts: np.ndarray, classes: np.ndarray, smoothing: float) -> np.ndarray:
    """[J, I] counts, plus `smoothing` frames of each state's class's weights, which lean on the overall ones."""
    overall = counts.sum(axis=0) + 1e-3
    pooled = np.tile(overall / overall.sum() * _CLASS_SMOOTHING, (classes.max() + 1, 1))
    np.add.at(pooled, classes, counts)
    return counts + smoothing * (pooled / pooled.sum(axis=1, keepdims=True))[classes]


def _posterior_means(evidence: np.ndarray, precisions: np.ndarray, classes: np.ndarray, share: float) -> np.ndarray:
    """One component's vectors [N, S], along axes where their log-likelihood is `evidence v - precisions v^2 / 2`.

    Each is its class's N(0, share) plus its own N(0, 1 - share).
    """
    own = 1 - share
    follow = 1 / (1 + own * precisions)  # how far a state goes with its class
    siblings = (classes[:, None] == np.unique(classes)).astype(np.float64)
    class_means = share * (siblings.T @ (follow * evidence)) / (1 + share * (siblings.T @ (follow * precisions)))
    return follow * (siblings @ class_means + own * evidence)


@dataclass(frozen=True, eq=False)
class MeansUpdate:
    vectors: np.ndarray  # [P, S]
    centres: np.ndarray  # [I, D]
    loadings: np.ndarray  # [I, D, S]
    scatter: np.ndarray  # [I, D, D] about the new means


def update_means(
    components: Components, pairs: Pairs, stats: PairStatistics, classes: np.ndarray, prior: PairPriorOptions
) -> MeansUpdate:
    """The MAP vectors; then each loading and centre, solved together. `classes` is [J]."""
    count, dim, width = components.loadings.shape
    pair_counts = stats.counts[pairs.states, pairs.components]
    gains, rotations = np.linalg.eigh(components.gram)
    used = np.abs(components.loadings).any(axis=1)  # a zero column is padding, and stays so
    vectors = np.zeros_like(pairs.vectors)
    gram, cross = np.zeros((count, width + 1, width + 1)), np.zeros((count, dim, width + 1))  # of [vector; 1]
    for i, own in enumerate(pairs.by_component(count)):
        counts, rotation = pair_counts[own, None], rotations[i]
        evidence = prior.frame_weight * stats.sums[own] @ (components.projections[i] @ rotation)
        precisions = prior.frame_weight * counts * np.maximum(gains[i], 0)
        means = _posterior_means(evidence, precisions, classes[pairs.states[own]], prior.class_share) @ rotation.T
        vectors[own] = means * used[i]
        gram[i, :-1, :-1] = means.T @ (counts * means)
        gram[i, :-1, -1] = gram[i, -1, :-1] = (counts * means).sum(axis=0)
        cross[i, :, :-1] = stats.sums[own].T @ means
    gram[:, -1, -1], cross[:, :, -1] = stats.moments[:, -1, -1], stats.moments[:, :-1, -1]
    solved = np.concatenate([components.loadings, np.zeros((count, dim, 1))], axis=2)
    gram *= outer(*[np.column_stack([used, np.ones(count)])] * 2)
    cross[:, :, :-1] *= used[:, None, :]
    hold = prior.map_tau * np.diag([*np.ones(width), 0.0])
    solved = regress(cross + solved @ hold, gram + hold, solved)
    scatter = stats.moments[:, :-1, :-1] + (solved @ gram - 2 * cross) @ transposed(solved)
    centres = components.centres + solved[:, :, -1]
    return MeansUpdate(vectors, centres, solved[:, :, :-1], symmetric(scatter))
