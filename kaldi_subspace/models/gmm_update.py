"""Maximum-likelihood estimation of a diagonal GMM from a flat start, and the splitting that grows it."""

import numpy as np

from kaldi_subspace.models.gmm import DiagGaussians, Gmm, GmmStatistics
from kaldi_subspace.models.linalg import offsets_of, owners_of, variance_floor

_MIN_COUNT = 10.0  # frames that a Gaussian needs to stay, unless it is its pdf's last
_PRIOR_COUNT = 1.0  # frames of the whole corpus's moments that each Gaussian gets; a pdf with no others is flat
_VARIANCE_FLOOR = 0.01  # of the whole corpus's variance
_SPLIT_DISTANCE = 0.2  # standard deviations in each dimension
_SIZE_POWER = 0.8  # a state's components are in proportion to this power of its frames
_FRAMES_PER_COMPONENT = 50
_MOST_COMPONENTS = 500  # or silence would take most of the time on a large corpus


def allocate(counts: np.ndarray, total: int) -> np.ndarray:
    """[J]: each state's number of components. They add up to `total` where the states' frames allow."""
    limits, shares = np.clip(counts // _FRAMES_PER_COMPONENT, 1, _MOST_COMPONENTS), counts**_SIZE_POWER
    # Each further component is a claim, as strong as its state's share over the components that it then has.
    claims = offsets_of(limits - 1)
    states = owners_of(claims)
    strengths = shares[states] / (np.arange(len(states)) - claims[states] + 1.5)
    granted = np.argsort(-strengths, kind="stable")[: max(total - len(counts), 0)]
    return 1 + np.bincount(states[granted], minlength=len(counts))


def update_gmm(gmm: Gmm, stats: GmmStatistics, sizes: np.ndarray, random: np.random.Generator) -> Gmm:
    """Re-estimate, and then split each pdf's heaviest Gaussians towards `sizes` [J], at most doubling their number."""
    moments = stats.sums.sum(axis=0, keepdims=True) / stats.sums[:, -1].sum()
    floor = _VARIANCE_FLOOR * variance_floor(GmmStatistics(moments).gaussians().variances[0])
    estimates = GmmStatistics(stats.sums + _PRIOR_COUNT * moments).gaussians(floor)
    mixtures = []
    for pdf, size in enumerate(sizes):
        own = estimates.rows(slice(gmm.offsets[pdf], gmm.offsets[pdf + 1]))
        kept = own.rows(np.argsort(-own.weights, kind="stable")[: max((own.weights >= _MIN_COUNT).sum(), 1)])
        splits = min(max(size - len(kept), 0), (kept.weights >= 2 * _MIN_COUNT).sum())
        mixtures.append(_split(kept, int(splits), random))
    return Gmm(offsets_of(np.array([len(mixture) for mixture in mixtures])), DiagGaussians.joined(mixtures))


def _split(mixture: DiagGaussians, count: int, random: np.random.Generator) -> DiagGaussians:
    """Halve the first `count` Gaussians, and make the weights sum to 1."""
    result = mixture.rows(np.r_[: len(mixture), :count])
    shifts = _SPLIT_DISTANCE * np.sqrt(result.variances[:count]) * random.standard_normal(result.means[:count].shape)
    for half, sign in ((slice(count), 1), (slice(len(mixture), None), -1)):
        result.means[half] += sign * shifts
        result.weights[half] /= 2
    return DiagGaussians(result.weights / result.weights.sum(), result.means, result.variances)
