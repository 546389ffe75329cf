"""From scores to pruned posteriors."""

import numpy as np

from kaldi_subspace.compiled import inner_kernel, vector_kernel
from kaldi_subspace.models.engine.components import POSTERIOR_FLOOR
from kaldi_subspace.models.engine.vector_math import exp_negative


@inner_kernel
def normalise(scores: np.ndarray, weight: np.float32) -> float:
    """Turn one frame's scores into posteriors that sum to `weight`, in place. Returns their log-sum-exp."""
    peak = scores[0]
    for score in scores:
        peak = score if score > peak else peak
    total, kept = np.float32(0), np.float32(0)
    for n in range(len(scores)):
        share = exp_negative(scores[n] - peak)
        total += share
        scores[n] = share if share >= POSTERIOR_FLOOR else np.float32(0)
        kept += scores[n]
    for n in range(len(scores)):
        scores[n] *= weight / kept
    return np.float64(peak) + np.log(total)


@vector_kernel
def normalise_frames(scores: np.ndarray, offsets: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`normalise` each frame's segment of `scores`. Returns the frames' log-likelihoods."""
    loglikes = np.empty(len(weights))
    for t in range(len(weights)):
        loglikes[t] = normalise(scores[offsets[t] : offsets[t + 1]], weights[t])
    return loglikes
