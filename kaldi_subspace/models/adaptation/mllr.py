"""MLLR of the means, with a transform for each node of a regression tree that has enough of the speaker's frames."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy  # its subpackages load on first use, and a plain decoding needs none

from kaldi_subspace.models.adaptation.families import occupation_of
from kaldi_subspace.models.bshmm.model import Bshmm
from kaldi_subspace.models.linalg import weighted_squares
from kaldi_subspace.models.statistics import Batch

_LEAST_TAU = 1e-3  # keeps a node with fewer Gaussians than dimensions solvable
_SPLIT_ITERS = 5


@dataclass(frozen=True, eq=False)
class RegressionTree:
    """A full binary tree. Gaussian g is under node `leaves[g] >> (depth - level)` of each level."""

    depth: int
    leaves: np.ndarray  # [G]

    @classmethod
    def build(cls, model: Bshmm, depth: int) -> Self:
        """Each node halves its means by 2-means, started along their principal axis."""
        points = model.means / np.sqrt(model.bases.variances().mean(axis=0))
        leaves = np.zeros(len(points), np.int32)
        for _ in range(depth):
            leaves *= 2
            for node in np.unique(leaves):
                own = np.flatnonzero(leaves == node)
                leaves[own] += _halve(points[own])
        return cls(depth, leaves)


def _halve(points: np.ndarray) -> np.ndarray:
    points = points - points.mean(axis=0)
    right = points @ np.linalg.eigh(points.T @ points)[1][:, -1] > 0
    for _ in range(_SPLIT_ITERS):
        if right.any() and not right.all():
            low, high = points[~right].mean(axis=0), points[right].mean(axis=0)
            right = (points - (low + high) / 2) @ (high - low) > 0
    return right


@dataclass(frozen=True, eq=False)
class MeanTransforms:
    matrices: np.ndarray  # [N, D, D + 1]
    classes: np.ndarray  # [leaves] each leaf's matrix
    kind: str  # full, offset or none

    def apply(self, means: np.ndarray, tree: RegressionTree) -> np.ndarray:
        moved, classes = np.empty_like(means), self.classes[tree.leaves]
        for number, matrix in enumerate(self.matrices):
            moved[classes == number] = means[classes == number] @ matrix[:, :-1].T + matrix[:, -1]
        return moved


class _Evidence(NamedTuple):
    """One speaker's frames, for the Gaussians that have some. Their covariances are taken as diagonal."""

    leaves: np.ndarray  # [n]
    counts: np.ndarray  # [n]
    means: np.ndarray  # [n, D + 1] over a one
    averages: np.ndarray  # [n, D] of their frames
    weights: np.ndarray  # [n, D] the count over each variance

    def improve(self, start: np.ndarray, prior: np.ndarray, columns: slice = slice(None)) -> np.ndarray:
        """The best transform that differs from `start` in those `columns`, `prior[d]` being the penalty on row d."""
        gradient = (self.weights * (self.averages - self.means @ start.T)).T @ self.means[:, columns]
        curvature = weighted_squares(self.weights, self.means[:, columns]) + prior[:, columns, columns]
        improved = start.copy()
        improved[:, columns] += np.linalg.solve(curvature, gradient[:, :, None])[:, :, 0]
        return improved


def _gather(model: Bshmm, tree: RegressionTree, speech: Batch, lifted: np.ndarray) -> _Evidence:
    (frames, gaussians, posteriors), _ = occupation_of(model, speech)
    seen, numbers = np.unique(gaussians, return_inverse=True)
    shares = scipy.sparse.csr_array((posteriors.astype(np.float64), (numbers, frames)), (len(seen), len(speech)))
    counts = shares.sum(axis=1)
    averages, weights = shares @ speech.feats / counts[:, None], counts[:, None] / model.bases.variances()[seen]
    return _Evidence(tree.leaves[seen], counts, lifted[seen], averages, weights)


def estimate_mllr(model: Bshmm, tree: RegressionTree, speech: Batch, min_count: float, tau: float) -> MeanTransforms:
    """From the root down, each transform drawn towards its parent's. A node with too few frames keeps its parent's."""
    identity, classes = np.eye(model.dim, model.dim + 1), np.zeros(1 << tree.depth, np.int32)
    count = speech.weights.sum()
    if count < min_count / 10:
        return MeanTransforms(identity[None], classes, "none")
    lifted = np.column_stack([model.means, np.ones(len(model.means))])
    evidence = _gather(model, tree, speech, lifted)
    # The prior is `tau` frames that the parent fits exactly, spread over the model as its means are.
    precisions = evidence.weights.sum(axis=0) / count
    prior = precisions[:, None, None] * (lifted.T @ lifted / len(lifted) + np.diag([*(1e-3 / precisions), 0]))
    if count < min_count:
        return MeanTransforms(evidence.improve(identity, _LEAST_TAU * prior, slice(-1, None))[None], classes, "offset")
    prior *= max(tau, _LEAST_TAU)
    matrices = [evidence.improve(identity, prior)]
    for shift in reversed(range(tree.depth)):
        nodes = evidence.leaves >> shift
        for node in np.flatnonzero(np.bincount(nodes, evidence.counts) >= min_count):
            own = _Evidence(*(array[nodes == node] for array in evidence))
            matrices.append(own.improve(matrices[classes[node << shift]], prior))
            classes[node << shift : (node + 1) << shift] = len(matrices) - 1
    used, renumbered = np.unique(classes, return_inverse=True)
    return MeanTransforms(np.stack(matrices)[used], renumbered, "full")
