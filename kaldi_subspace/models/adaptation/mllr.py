"""MLLR of the means, with a transform for each node of a regression tree that has enough of the speaker's frames."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from kaldi_subspace.models.adaptation.families import occupation_of
from kaldi_subspace.models.adaptation.options import AdaptOptions
from kaldi_subspace.models.bshmm.kernels import times_precisions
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


@dataclass(frozen=True, eq=False)
class _Evidence:
    """One speaker's frames, for the Gaussians that have some."""

    model: Bshmm
    gaussians: np.ndarray  # [n] int32
    counts: np.ndarray  # [n]
    averages: np.ndarray  # [n, D] of their frames
    precisions: np.ndarray  # [n, D] one over the diagonal of the covariance
    full: bool

    def rows(self, rows: np.ndarray) -> Self:
        names = "gaussians", "counts", "averages", "precisions"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def weigh(self, vectors: np.ndarray) -> np.ndarray:
        """[n, D]: count P vector, for each Gaussian."""
        if not self.full:
            return self.counts[:, None] * self.precisions * vectors
        entries = np.arange(len(vectors), dtype=np.int32), self.gaussians, self.counts.astype(np.float32)
        means, *covariances = self.model.tables
        return times_precisions(vectors.astype(np.float32), *entries, means[:0], *covariances)

    def step(self, start: np.ndarray, columns: slice, prior: np.ndarray) -> np.ndarray:
        """The best change to those `columns` of the transform `start`, less a penalty of `prior[d]` on its row d."""
        lifted = np.column_stack([self.model.means[self.gaussians], np.ones(len(self.gaussians))])
        inputs, prior = lifted[:, columns], prior[:, columns, columns]
        gradient = self.weigh(self.averages - lifted @ start.T).T @ inputs
        # With diagonal covariances the rows come apart. That solution preconditions the one for full covariances.
        inverses = np.linalg.inv(weighted_squares(self.counts[:, None] * self.precisions, inputs) + prior)

        def by_rows(flat: np.ndarray) -> np.ndarray:
            return (inverses @ flat.reshape(*gradient.shape, 1)).ravel()

        def times_curvature(flat: np.ndarray) -> np.ndarray:
            step = flat.reshape(gradient.shape)
            return (self.weigh(inputs @ step.T).T @ inputs + (prior @ step[:, :, None])[:, :, 0]).ravel()

        curvature, preconditioner = (
            LinearOperator((gradient.size,) * 2, product, dtype=np.float64) for product in (times_curvature, by_rows)
        )
        change = np.zeros_like(start)
        solution = cg(curvature, gradient.ravel(), rtol=1e-3, maxiter=50, M=preconditioner)[0]
        change[:, columns] = solution.reshape(gradient.shape)
        return change


def _gather(model: Bshmm, speech: Batch, full: bool) -> _Evidence:
    (frames, gaussians, posteriors), _ = occupation_of(model, speech)
    seen, numbers = np.unique(gaussians, return_inverse=True)
    shares = sparse.csr_array((posteriors.astype(np.float64), (numbers, frames)), (len(seen), len(speech)))
    counts = shares.sum(axis=1)
    return _Evidence(
        model, seen, counts, shares @ speech.feats / counts[:, None], 1 / model.bases.variances()[seen], full
    )


def estimate_mllr(model: Bshmm, tree: RegressionTree, speech: Batch, options: AdaptOptions) -> MeanTransforms:
    """From the root down, each transform drawn towards its parent's. A node with too few frames keeps its parent's."""
    identity, classes = np.eye(model.dim, model.dim + 1), np.zeros(1 << tree.depth, np.int32)
    count = speech.weights.sum()
    if count < options.mllr_min_count / 10:
        return MeanTransforms(identity[None], classes, "none")
    evidence = _gather(model, speech, options.mllr_covariance == "full")
    precisions = evidence.counts @ evidence.precisions / count
    # The prior is `tau` frames that the parent fits exactly, spread over the model as its means are.
    lifted = np.column_stack([model.means, np.ones(len(model.means))])
    spread = lifted.T @ lifted / len(lifted) + np.diag([*(1e-3 / precisions), 0])
    prior = precisions[:, None, None] * spread
    if count < options.mllr_min_count:
        return MeanTransforms(
            (identity + evidence.step(identity, slice(-1, None), _LEAST_TAU * prior))[None], classes, "offset"
        )
    prior *= max(options.mllr_tau, _LEAST_TAU)
    matrices = [identity + evidence.step(identity, slice(None), prior)]
    for shift in reversed(range(tree.depth)):
        nodes = tree.leaves[evidence.gaussians] >> shift
        for node in np.flatnonzero(np.bincount(nodes, evidence.counts) >= options.mllr_min_count):
            parent = matrices[classes[node << shift]]
            classes[node << shift : (node + 1) << shift] = len(matrices)
            matrices.append(parent + evidence.rows(np.flatnonzero(nodes == node)).step(parent, slice(None), prior))
    used, classes = np.unique(classes, return_inverse=True)
    return MeanTransforms(np.stack(matrices)[used], classes, "full")
