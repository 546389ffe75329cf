"""Starting points and EM updates of the background models."""

import numpy as np

from kaldi_subspace.models.engine.components import Components
from kaldi_subspace.models.gmm import DiagGaussians
from kaldi_subspace.models.linalg import (
    diagonal,
    estimate_covariances,
    factor_analysis_step,
    symmetric,
    variance_floor,
)
from kaldi_subspace.models.ubm.cluster import cluster_gaussians, full_covariances
from kaldi_subspace.models.ubm.model import BackgroundStatistics, FactorAnalysers, FullGmm

_FACTOR_STEPS = 5
_NOISE_FLOOR = 0.01  # of the average variance within a component


def initial_ubm(source: DiagGaussians, num_gauss: int) -> FullGmm:
    """`source` holds an acoustic model's Gaussians, weighted by their frame counts."""
    clusters, members = cluster_gaussians(source, num_gauss)
    return FullGmm(clusters.weights, clusters.means, np.linalg.inv(full_covariances(source, clusters, members)))


def _weights(counts: np.ndarray) -> np.ndarray:
    return (counts + 1e-3) / (counts + 1e-3).sum()


def update_ubm(ubm: FullGmm, stats: BackgroundStatistics, smoothing: float) -> FullGmm:
    shifts, scatter = stats.shifts_and_scatter()
    precisions = symmetric(np.linalg.inv(estimate_covariances(scatter, stats.counts, smoothing)))
    return FullGmm(_weights(stats.counts), ubm.means + shifts, precisions)


def fit_factors(
    basis: np.ndarray, noise: np.ndarray, scatter: np.ndarray, counts: np.ndarray, smoothing: float
) -> tuple[np.ndarray, np.ndarray]:
    """EM steps of `basis basis' + diag(noise)` towards scatters [I, D, D] that are smoothed with the average one."""
    average = scatter.sum(axis=0) / counts.sum()
    prior = smoothing + 1e-6
    covariances = (scatter + prior * average) / (counts + prior)[:, None, None]
    floor = _NOISE_FLOOR * variance_floor(diagonal(average))
    for _ in range(_FACTOR_STEPS):
        basis, noise = factor_analysis_step(covariances, basis, noise, floor)
    return basis, noise


def factor_loglike(basis: np.ndarray, noise: np.ndarray, scatter: np.ndarray, counts: np.ndarray) -> float:
    """The log-likelihood of all the frames in `scatter` [I, D, D], under `basis basis' + diag(noise)`."""
    gaussians = Components.low_rank(np.zeros_like(noise), noise, basis)
    return float(counts @ gaussians.norms - diagonal(gaussians.times_precision(scatter)).sum() / 2)


def update_factor_analysers(model: FactorAnalysers, stats: BackgroundStatistics, smoothing: float) -> FactorAnalysers:
    shifts, scatter = stats.shifts_and_scatter()
    basis, noise = fit_factors(model.basis, model.noise, scatter, stats.counts, smoothing)
    return FactorAnalysers(_weights(stats.counts), model.means + shifts, basis, noise)
