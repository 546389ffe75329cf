"""The background MFA (section 2), and one iteration of Algorithms 1 and 2."""

import numpy as np

from kaldi_subspace.models.engine.pair_update import smoothed_counts, update_means
from kaldi_subspace.models.engine.pairs import Pairs, PairStatistics
from kaldi_subspace.models.linalg import estimate_covariances, symmetric
from kaldi_subspace.models.mfa.model import Mfa
from kaldi_subspace.models.mfa.options import MfaOptions
from kaldi_subspace.models.ubm.model import FactorAnalysers, FullGmm


def initial_background(ubm: FullGmm, variance_kept: float) -> FactorAnalysers:
    """Probabilistic PCA of each covariance, with the fewest factors that hold `variance_kept` of its variance."""
    values, vectors = np.linalg.eigh(ubm.covariances)
    values, vectors = values[:, ::-1], vectors[:, :, ::-1]
    shares = np.cumsum(values, axis=1) / values.sum(axis=1, keepdims=True)
    dims = np.clip((shares < variance_kept).sum(axis=1) + 1, 1, max(ubm.dim - 1, 1))
    kept = np.arange(ubm.dim) < dims[:, None]
    noise = np.maximum((values * ~kept).sum(axis=1) / np.maximum(ubm.dim - dims, 1), 1e-3 * values.mean(axis=1))
    scales = np.sqrt(np.maximum(values - noise[:, None], 1e-6 * values)) * kept
    basis = (vectors * scales[:, None, :])[:, :, : dims.max()]
    return FactorAnalysers(ubm.weights, ubm.means, basis, np.repeat(noise[:, None], ubm.dim, axis=1))


def flat_start(background: FactorAnalysers, ubm: FullGmm, num_pdfs: int) -> Mfa:
    """Step 2. With all factors zero, only the UBM's full covariance describes a component's frames."""
    pairs = Pairs.none(num_pdfs, background.basis.shape[2])
    return Mfa(background.means, background.basis, ubm.precisions, pairs, np.zeros(0))


def shrink_weights(weights: np.ndarray, weight_kept: float, min_components: int) -> np.ndarray:
    """Algorithm 2 on each row of [J, I], renormalised. The threshold is lowered where `min_components` needs it."""
    count = weights.shape[1]
    order = np.argsort(-weights, axis=1, kind="stable")
    ranked = np.pad(np.take_along_axis(weights, order, axis=1), ((0, 0), (0, 1)))
    reached = (np.cumsum(ranked, axis=1) < weight_kept - 1e-12).sum(axis=1)
    survivors = np.minimum(np.maximum(reached, min_components), count)[:, None]
    thresholds = np.take_along_axis(ranked, survivors, axis=1)
    # A survivor that ties with the threshold keeps a sliver of its weight.
    shrunk = np.maximum(ranked - thresholds, 1e-3 * ranked) * (np.arange(count + 1) < survivors)
    result = np.empty_like(weights)
    np.put_along_axis(result, order, shrunk[:, :-1], axis=1)
    return result / result.sum(axis=1, keepdims=True)


def update_mfa(model: Mfa, stats: PairStatistics, classes: np.ndarray, options: MfaOptions, shrink: bool) -> Mfa:
    """Steps 4 to 8. The flat start's iteration only finds each state's components; their factors follow in the next."""
    totals = stats.counts.sum(axis=0)
    counts = smoothed_counts(stats.counts, classes, options.weight_smoothing)
    means, loadings, precisions, pairs = model.means, model.loadings, model.precisions, model.pairs
    if len(pairs):
        update = update_means(model.components, pairs, stats, classes, options)
        means, loadings = update.centres, update.loadings
        precisions = symmetric(np.linalg.inv(estimate_covariances(update.scatter, totals, options.cov_smoothing)))
        pairs = Pairs(pairs.offsets, pairs.components, update.vectors)
        counts *= pairs.index_table(len(means)) >= 0
    weights = counts / counts.sum(axis=1, keepdims=True)
    if shrink or not len(pairs):
        weights = shrink_weights(weights, options.weight_kept, options.min_components)
    pairs = pairs.restricted_to(weights > 0)
    return Mfa(means, loadings, precisions, pairs, weights[pairs.states, pairs.components])
