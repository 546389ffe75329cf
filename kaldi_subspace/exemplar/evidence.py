"""What sparse coding says about each word in each frame (sections 4.3.2 and 4.3.3 of Dighe's thesis).

Frames are context-appended, [T, D]. A result has a column for each word, and then one for the pause.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from kaldi_subspace.exemplar.dictionaries import Dictionary, Vocabulary
from kaldi_subspace.sparse.arrays import squared_norms
from kaldi_subspace.sparse.lasso import lasso_from_gram
from kaldi_subspace.sparse.sliding import sliding_lasso_from_gram

FLOOR = 0.01  # most word posteriors are exactly 0, and one such frame must not rule a word out
_TOLERANCE = 1e-5  # words that share phones make the objective nearly flat, so a looser stop moves their posteriors


class Evidence(NamedTuple):
    posteriors: np.ndarray  # [T, words + 1]
    places: np.ndarray  # [T, words + 1]: how far into the word its atoms put the frame, from 0 to 1

    @property
    def log_posteriors(self) -> np.ndarray:
        return np.log(np.maximum(self.posteriors, FLOOR, dtype=np.float64))


def _mean_place(codes: np.ndarray, dictionary: Dictionary) -> np.ndarray:
    return (codes @ dictionary.places + 0.5e-9) / (codes.sum(axis=1) + 1e-9)


def _shares(weights: np.ndarray) -> np.ndarray:
    """Rows that sum to 1. A row of zeros is shared evenly."""
    weights = weights + 1e-20
    return weights / weights.sum(axis=1, keepdims=True)


def reconstruction_errors(
    frames: np.ndarray, dictionaries: Sequence[Dictionary], penalty: float
) -> tuple[np.ndarray, np.ndarray]:
    """Equation 4.11 for each dictionary by itself, and the places."""
    errors, places = np.empty((2, len(frames), len(dictionaries)))
    for column, dictionary in enumerate(dictionaries):
        correlations = frames @ dictionary.atoms.T
        codes = lasso_from_gram(dictionary.gram, correlations, penalty, True)
        # At the minimum, every atom in use has the correlation `penalty` with the residual.
        errors[:, column] = -np.einsum("tm,tm->t", codes, correlations) - penalty * codes.sum(axis=1)
        places[:, column] = _mean_place(codes, dictionary)
    return errors + squared_norms(frames)[:, None], places


def blockwise(frames: np.ndarray, vocabulary: Vocabulary) -> Evidence:
    """Equation 4.13."""
    errors, places = reconstruction_errors(frames, vocabulary.dictionaries, vocabulary.options.lambda_)
    return Evidence(_shares(errors.max(axis=1, keepdims=True) - errors), places)


def competing(frames: np.ndarray, vocabulary: Vocabulary, window: int = 1, group_penalty: float = 0.0) -> Evidence:
    """Equation 4.9, from the lasso on all the dictionaries at once, or with `group_penalty` from equation 3.20."""
    joint, parts, penalty = vocabulary.joint, vocabulary.dictionaries, vocabulary.options.lambda_
    sizes, correlations = [len(part.atoms) for part in parts], frames @ joint.atoms.T
    if group_penalty:
        codes = sliding_lasso_from_gram(
            joint.gram, correlations, sizes, window, group_penalty, penalty, True, _TOLERANCE
        )
    else:
        codes = lasso_from_gram(joint.gram, correlations, penalty, True)
    blocks = np.split(codes, np.cumsum(sizes)[:-1], axis=1)
    places = [_mean_place(block, part) for block, part in zip(blocks, parts, strict=True)]
    return Evidence(_shares(np.stack([block.sum(axis=1) for block in blocks], axis=1)), np.stack(places, axis=1))
