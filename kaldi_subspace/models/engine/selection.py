"""Gaussian selection: each frame's best components under a background model."""

from dataclasses import dataclass

import numpy as np

from kaldi_subspace.compiled import kernel
from kaldi_subspace.features.transforms import apply_matrix
from kaldi_subspace.models.engine.components import Candidates, Components
from kaldi_subspace.models.engine.mixtures import TILE_FRAMES
from kaldi_subspace.models.linalg import chunks

NUM_SELECTED = 15
NUM_PRESELECTED = 50


@kernel
def _columns_reaching(scores: np.ndarray, thresholds: np.ndarray, count: int) -> np.ndarray:
    columns = np.empty((len(scores), count), np.int32)
    found = np.empty(scores.shape[1] + 1, np.int32)
    for t in range(len(scores)):
        n, threshold = 0, thresholds[t]
        for i in range(scores.shape[1]):
            found[n] = i
            n += not scores[t, i] < threshold  # no branch to mispredict
        ties, k = n - count, 0
        for i in found[:n]:
            if ties and not scores[t, i] > threshold:
                ties -= 1
            elif k < count:
                columns[t, k] = i
                k += 1
    return columns


def best_columns(scores: np.ndarray, count: int) -> np.ndarray:
    """The columns of each row's `count` highest scores, in ascending order."""
    cut = scores.shape[1] - count
    return _columns_reaching(scores, np.partition(scores, cut, axis=1)[:, cut].copy(), count)


@dataclass(frozen=True, eq=False)
class Selector:
    """Two stages: diagonal Gaussians make a shortlist, and the exact ones choose from it."""

    components: Components
    log_weights: np.ndarray  # [I] float32
    diagonal: np.ndarray  # [I, 2 D + 1] float32 coefficients of [x, x^2, 1]
    rotation: np.ndarray | None = None  # [D, D + 1] affine map into the diagonal Gaussians' space
    num_selected: int = NUM_SELECTED

    def shortlist(self, feats: np.ndarray) -> tuple[Candidates, np.ndarray]:
        """The first stage's candidates, and their exact weighted log-likelihoods [T, N]."""
        length = min(max(NUM_PRESELECTED, self.num_selected), len(self.components))
        rotated = feats if self.rotation is None else apply_matrix(feats, self.rotation)
        inputs = np.concatenate([rotated, rotated * rotated, np.ones((len(feats), 1), np.float32)], axis=1)
        tiles = chunks(len(feats), TILE_FRAMES)
        shortlist = np.concatenate([best_columns(inputs[tile] @ self.diagonal.T, length) for tile in tiles])
        candidates = Candidates.of_selection(shortlist)
        scores, _ = self.components.project(feats, candidates)
        scores += self.log_weights[candidates.components]
        return candidates, scores.reshape(shortlist.shape)

    def select(self, feats: np.ndarray) -> np.ndarray:
        """[T, D] -> [T, K] int32 components."""
        count = min(self.num_selected, len(self.components))
        selection = np.empty((len(feats), count), np.int32)
        for tile in chunks(len(feats), 2048):
            candidates, scores = self.shortlist(feats[tile])
            shortlist = candidates.components.reshape(scores.shape)
            selection[tile] = np.take_along_axis(shortlist, best_columns(scores, count), axis=1)
        return selection
