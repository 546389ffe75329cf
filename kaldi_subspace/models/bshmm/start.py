"""The two starts. Both grow a diagonal GMM first, as a BSHMM whose bases are empty."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kaldi_subspace.models.bshmm.bases import Bases
from kaldi_subspace.models.bshmm.model import Bshmm, BshmmStatistics
from kaldi_subspace.models.bshmm.prior import StatePrior
from kaldi_subspace.models.bshmm.scatters import Scatters, ScatterStatistics
from kaldi_subspace.models.bshmm.update import smoothed_moments, update_bshmm
from kaldi_subspace.models.engine.mixtures import tiles_of
from kaldi_subspace.models.linalg import chunks, diagonal, diagonal_matrices, offsets_of, outer, owners_of, transposed

GMM_ITERS = 8
_GROWING_ITERS = GMM_ITERS - 2
_GMM_SMOOTHING = 25.0
_FRAMES_PER_SEED = 5  # for a Gaussian of the large GMM, which only has to point somewhere
_SPLIT_DISTANCE = 0.2  # standard deviations in each dimension
_SCATTER_VALUES = 1 << 26  # in memory at once
_KMEANS_ITERS = 10


def large_sizes(counts: np.ndarray, sizes: np.ndarray, per_component: int) -> np.ndarray:
    """[J]: the large GMM's Gaussians, for states with `sizes` components."""
    return np.clip(counts // _FRAMES_PER_SEED, sizes, sizes * per_component)


def single_gaussians(prior: StatePrior) -> Bshmm:
    count = len(prior.means)
    return Bshmm(np.arange(count + 1), np.ones(count), prior.means, Bases.empty(prior.variances))


def grow_gmm(
    gmm: Bshmm, stats: BshmmStatistics, iteration: int, prior: StatePrior, sizes: np.ndarray, seed: int
) -> Bshmm:
    """An update, and then splits that take the states' mixtures geometrically towards `sizes` [J]."""
    gmm = update_bshmm(gmm, stats, prior, _GMM_SMOOTHING)
    targets = np.rint(sizes ** min((iteration + 1) / _GROWING_ITERS, 1))
    random = np.random.default_rng([seed, iteration])
    while (missing := targets - np.diff(gmm.offsets)).any():
        states = owners_of(gmm.offsets)
        ranks = np.argsort(np.lexsort((-gmm.weights, states))) - gmm.offsets[states]
        halved = ranks < missing[states]
        parents = np.repeat(np.arange(len(states)), 1 + halved)
        means, variances = gmm.means[parents], gmm.bases.noise[parents]
        firsts = offsets_of(1 + halved)[:-1][halved]
        shifts = _SPLIT_DISTANCE * np.sqrt(variances[firsts]) * random.standard_normal((len(firsts), gmm.dim))
        means[firsts] -= shifts
        means[firsts + 1] += shifts
        offsets = offsets_of(np.bincount(states[parents]))
        gmm = Bshmm(offsets, (gmm.weights / (1 + halved))[parents], means, Bases.empty(variances))
    return gmm


def eigen_start(
    gmm: Bshmm,
    gather: Callable[[Scatters], ScatterStatistics],
    prior: StatePrior,
    basis_size: int,
    smoothing: float,
    zero_means: bool,
) -> Bshmm:
    """The leading eigenvectors of each Gaussian's covariance. A large model takes several passes over the data."""
    states, centres, parts = owners_of(gmm.offsets), gmm.means.copy(), []
    for first, last in tiles_of(gmm.offsets, max(_SCATTER_VALUES // (gmm.dim + 1) ** 2, 1)):
        run = Scatters(gmm, first, last)
        stats = gather(run)
        for block in chunks(len(stats.moments)):
            own = run.gaussians.start + np.arange(block.start, block.stop)
            counts, shifts, scatters = stats.centred(block)
            share, added = smoothed_moments(counts, diagonal(scatters), prior.variances[states[own]], smoothing)
            centres[own] += shifts
            covariances = share[:, None] * scatters + diagonal_matrices(added)
            if zero_means:
                covariances += outer(centres[own], centres[own])
            parts.append(_principal_factors(covariances, basis_size, prior.floor))
    loadings, noise = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
    bases = Bases.build(np.full(len(noise), basis_size), gmm.dim, lambda own, _: (loadings[own], noise[own]))
    return replace(gmm, means=np.zeros_like(centres) if zero_means else centres, bases=bases, zero_means=zero_means)


def _principal_factors(covariances: np.ndarray, count: int, floor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The noise sets the metric. It is first guessed as the variance that the other dimensions cannot predict."""
    variances, noise = diagonal(covariances), 1 / diagonal(np.linalg.inv(covariances + np.diag(floor)))
    for _ in range(2):
        deviations = np.sqrt(noise)
        values, vectors = np.linalg.eigh(covariances / outer(deviations, deviations))
        gains = np.maximum(values[:, -count:] - values[:, :-count].mean(axis=1, keepdims=True), 1e-3)
        loadings = transposed(vectors[:, :, -count:]) * np.sqrt(gains)[:, :, None] * deviations[:, None]
        noise = np.maximum(variances - (loadings**2).sum(axis=1), floor)
    return loadings, noise


def kmeans_start(large: Bshmm, sizes: np.ndarray, floor: np.ndarray, zero_means: bool, seed: int) -> Bshmm:
    """Section IV-D: a state's means fall into `sizes[j]` clusters, and a cluster's means span a component's basis.

    The precisions give the component its cluster's moments. A trained mean takes the place of one basis vector.
    """
    offsets, random = offsets_of(sizes), np.random.default_rng(seed)
    clusters = np.empty(len(large.weights), np.int64)
    for state, size in enumerate(sizes):
        own = slice(large.offsets[state], large.offsets[state + 1])
        points = large.means[own] / np.sqrt(large.bases.noise[own].mean(axis=0))
        clusters[own] = offsets[state] + kmeans(points, large.weights[own], size, random)
    weights, populations = np.bincount(clusters, large.weights), np.bincount(clusters)
    members = np.split(np.argsort(clusters, kind="stable"), offsets_of(populations)[1:-1])
    means = np.zeros((len(weights), large.dim))

    def factorise(gaussians: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loadings, noise = np.empty((*rows.shape, large.dim)), np.empty((len(rows), large.dim))
        for n, gaussian in enumerate(gaussians):
            own = members[gaussian]
            shares = large.weights[own] / weights[gaussian]
            means[gaussian] = 0 if zero_means else shares @ large.means[own]
            spread = np.sqrt(shares)[:, None] * (large.means[own] - means[gaussian])
            rotation = np.linalg.svd(spread, full_matrices=False)[0][:, : rows.shape[1]]
            loadings[n], noise[n] = rotation.T @ spread, np.maximum(shares @ large.bases.noise[own], floor)
        return loadings, noise

    bases = Bases.build(np.minimum(populations - (not zero_means), large.dim - 1), large.dim, factorise)
    return Bshmm(offsets, weights, means, bases, zero_means)


def kmeans(points: np.ndarray, weights: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
    """The cluster of each of at least `count` weighted points [N, D]. No cluster is empty."""
    centres, labels = points[random.choice(len(points), count, replace=False)], np.zeros(len(points), np.int64)
    for _ in range(_KMEANS_ITERS if count > 1 else 0):
        distances = (centres**2).sum(axis=1) - 2 * points @ centres.T
        labels = distances.argmin(axis=1)
        for empty in np.flatnonzero(np.bincount(labels, minlength=count) == 0):
            labels[np.argmax(labels == np.bincount(labels).argmax())] = empty
        shares = (labels == np.arange(count)[:, None]) * (weights + 1e-20)
        centres = shares @ points / shares.sum(axis=1, keepdims=True)
    return labels
