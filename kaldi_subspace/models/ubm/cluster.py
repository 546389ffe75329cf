"""Clusters many diagonal Gaussians into a few, to start a background model."""

import numpy as np
import scipy.sparse

from kaldi_subspace.models.gmm import DiagGaussians, GmmStatistics
from kaldi_subspace.models.linalg import chunks, diagonal_matrices, outer, safe_log

_GROWTH = 1.5
_REFINEMENTS = 6


def cluster_gaussians(source: DiagGaussians, count: int) -> tuple[DiagGaussians, np.ndarray]:
    """`count` clusters, and each source Gaussian's cluster. The sources' weights are their frame counts.

    Clusters are split in rounds, those that lose most likelihood first. After each round every Gaussian moves to the
    cluster under which its frames are likeliest. With more clusters than Gaussians, the spare ones are offset copies.
    """
    moments = np.column_stack([source.means, source.means**2 + source.variances, np.ones(len(source))])
    members = np.zeros(len(source), np.int64)
    floor = source.variances.min(axis=0)
    clusters = GmmStatistics((source.weights @ moments)[None]).gaussians(floor)
    random = np.random.default_rng(0)
    while len(clusters) < count:
        spread = np.log(clusters.variances).sum(axis=1)[members] - np.log(source.variances).sum(axis=1)
        loss = np.bincount(members, source.weights * spread, len(clusters)) + 1e-3 * clusters.weights
        wanted = min(count, int(np.ceil(len(clusters) * _GROWTH))) - len(clusters)
        clusters = _split(clusters, np.argsort(-loss)[:wanted], random)
        for _ in range(_REFINEMENTS):
            coefficients = clusters.coefficients()
            coefficients[:, -1] -= safe_log(clusters.weights)
            tiles = chunks(len(source), 4096)
            members = np.concatenate([(moments[tile] @ coefficients.T).argmax(axis=1) for tile in tiles])
            clusters = _merged(clusters, members, source.weights, moments, floor)
    return DiagGaussians(clusters.weights / clusters.weights.sum(), clusters.means, clusters.variances), members


def _split(clusters: DiagGaussians, chosen: np.ndarray, random: np.random.Generator) -> DiagGaussians:
    shift = 0.1 * np.sqrt(clusters.variances[chosen]) * random.standard_normal(clusters.means[chosen].shape)
    grown = clusters.rows(np.concatenate([np.arange(len(clusters)), chosen]))
    grown.means[chosen] -= shift
    grown.means[len(clusters) :] += shift
    grown.weights[chosen] /= 2
    grown.weights[len(clusters) :] /= 2
    return grown


def _merged(
    clusters: DiagGaussians, members: np.ndarray, weights: np.ndarray, moments: np.ndarray, floor: np.ndarray
) -> DiagGaussians:
    membership = scipy.sparse.csr_array((weights, (members, np.arange(len(members)))), (len(clusters), len(members)))
    merged = GmmStatistics(membership @ moments).gaussians(floor)
    empty = merged.weights <= 0
    merged.weights[empty], merged.means[empty] = clusters.weights[empty], clusters.means[empty]
    merged.variances[empty] = clusters.variances[empty]
    return merged


def full_covariances(source: DiagGaussians, clusters: DiagGaussians, members: np.ndarray) -> np.ndarray:
    """[I, D, D]: each cluster's own variances, with the correlations among its members' means."""
    covariances = diagonal_matrices(clusters.variances)
    for cluster in np.unique(members):
        own = source.rows(np.flatnonzero(members == cluster))
        shares, offsets = own.weights / own.weights.sum(), own.means - clusters.means[cluster]
        covariances[cluster] = np.diag(shares @ own.variances) + np.tensordot(shares, outer(offsets, offsets), 1)
    return covariances
