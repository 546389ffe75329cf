"""An SGMM's vector for a new speaker."""

import numpy as np

from kaldi_subspace.models.adaptation.families import statistics_of, with_selection
from kaldi_subspace.models.sgmm.estimate import estimate_speaker_vectors
from kaldi_subspace.models.sgmm.model import Sgmm
from kaldi_subspace.models.statistics import Batch

MIN_FRAMES = 100.0  # as in Kaldi
_ITERS = 4


def estimate_speaker_vector(model: Sgmm, speech: Batch, num_iters: int = _ITERS) -> np.ndarray | None:
    """EM from the zero vector. None if there are too few frames."""
    if speech.weights.sum() < MIN_FRAMES:
        return None
    vector, speech = np.zeros(model.speaker_dim), with_selection(model, speech)
    for _ in range(num_iters):
        adapted = model.for_speaker(vector)
        vector = estimate_speaker_vectors(adapted, statistics_of(adapted, speech))[0]
    return vector
