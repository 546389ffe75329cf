"""Isolated and connected words, from an utterance's phone posteriors [T, K]."""

import numpy as np

from kaldi_subspace.exemplar.dictionaries import Vocabulary, spoken_span, with_context
from kaldi_subspace.exemplar.dtw import warped_distances
from kaldi_subspace.exemplar.evidence import Evidence, blockwise, competing, reconstruction_errors
from kaldi_subspace.exemplar.options import ConnectedOptions

_BLOCK_FRAMES = 2000


def _spoken(posteriors: np.ndarray, vocabulary: Vocabulary) -> slice:
    """An isolated word is known to be there, so an utterance that seems all silence is kept whole."""
    span = spoken_span(posteriors, vocabulary.options.pause_column)
    return span if span.stop else slice(None)


def error_costs(posteriors: np.ndarray, vocabulary: Vocabulary) -> np.ndarray:
    """[words]: the sum in equation 4.12."""
    frames = with_context(posteriors, vocabulary.options)[_spoken(posteriors, vocabulary)]
    return reconstruction_errors(frames, vocabulary.dictionaries[:-1], vocabulary.options.lambda_)[0].sum(axis=0)


def posterior_costs(posteriors: np.ndarray, vocabulary: Vocabulary) -> np.ndarray:
    """[words]: minus the logarithm of the product in equation 4.10."""
    frames = with_context(posteriors, vocabulary.options)[_spoken(posteriors, vocabulary)]
    return -competing(frames, vocabulary).log_posteriors[:, :-1].sum(axis=0)


def template_costs(posteriors: np.ndarray, vocabulary: Vocabulary, distance: str) -> np.ndarray:
    """[words]: the warped distance to each word's nearest exemplar."""
    templates = [template for own in vocabulary.templates for template in own]
    distances = warped_distances(posteriors[_spoken(posteriors, vocabulary)], templates, distance)
    return np.minimum.reduceat(distances, np.cumsum([0, *map(len, vocabulary.templates[:-1])]))


def connected_evidence(posteriors: np.ndarray, vocabulary: Vocabulary, options: ConnectedOptions) -> Evidence:
    """In blocks, so that the codes of a long recording are never all held."""
    margin, parts = vocabulary.options.context + options.window, []
    for start in range(0, len(posteriors), _BLOCK_FRAMES):
        first = max(0, start - margin)
        frames = with_context(posteriors[first : start + _BLOCK_FRAMES + margin], vocabulary.options)
        if options.search == "blockwise":
            evidence = blockwise(frames, vocabulary)
        else:
            evidence = competing(frames, vocabulary, options.window, options.lambda_group)
        parts.append(np.stack(evidence)[:, start - first :][:, :_BLOCK_FRAMES])
    return Evidence(*np.concatenate(parts, axis=1))
