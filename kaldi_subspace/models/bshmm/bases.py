"""Covariances `S = R^-1 + sum_n phi_n phi_n' / alpha_n` (equation 15), with a basis of any size for each Gaussian."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np

from kaldi_subspace.models.linalg import chunks, offsets_of, owners_of

_LARGEST_PRECISION = 1e8

# (Gaussians [n], their basis vectors' rows [n, N]) -> loadings [n, N, D] and noise [n, D], for S = L' L + diag(noise)
Factoriser = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]


def blocks_of(offsets: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Segments of equal size, a bounded number at a time: their numbers [n], and their elements [n, N]."""
    sizes = np.diff(offsets)
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for block in chunks(len(alike)):
            yield alike[block], offsets[alike[block], None] + np.arange(size)


@dataclass(frozen=True, eq=False)
class Bases:
    """Each basis is orthonormal under its R, which costs no generality.

    That fixes the scale that a vector could trade against its precision: 1 / alpha is the variance that the vector
    adds, over the noise's. It also makes the weights' posterior covariance diagonal, 1 / (1 + alpha).
    """

    noise: np.ndarray  # [G, D] the diagonal of R^-1
    offsets: np.ndarray  # [G + 1] into the basis vectors
    vectors: np.ndarray  # [B, D] phi
    precisions: np.ndarray  # [B] alpha, ascending within a basis

    @classmethod
    def empty(cls, variances: np.ndarray) -> Self:
        """Diagonal covariances."""
        return cls(variances, np.zeros(len(variances) + 1, np.int64), np.zeros((0, variances.shape[1])), np.zeros(0))

    @classmethod
    def build(cls, sizes: np.ndarray, dim: int, factorise: Factoriser) -> Self:
        """From any loadings, a block of Gaussians at a time."""
        offsets = offsets_of(sizes)
        built = cls(np.empty((len(sizes), dim)), offsets, np.empty((offsets[-1], dim)), np.empty(offsets[-1]))
        for gaussians, rows in blocks_of(offsets):
            loadings, built.noise[gaussians] = factorise(gaussians, rows)
            deviations = np.sqrt(built.noise[gaussians, None])
            _, gains, directions = np.linalg.svd(loadings / deviations, full_matrices=False)
            built.vectors[rows] = directions * deviations
            built.precisions[rows] = 1 / np.maximum(gains**2, 1 / _LARGEST_PRECISION)
        return built

    @property
    def sizes(self) -> np.ndarray:
        return np.diff(self.offsets)

    def factors(self, gaussians: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """[n, N, D]: F, for S^-1 = R - F' F (equation 4)."""
        return self.vectors[rows] / (self.noise[gaussians, None] * np.sqrt(1 + self.precisions[rows, None]))

    def log_determinants(self) -> np.ndarray:
        """[G]: of S (equation 8)."""
        gains = np.bincount(owners_of(self.offsets), np.log1p(1 / self.precisions), len(self.noise))
        return np.log(self.noise).sum(axis=1) + gains

    def variances(self) -> np.ndarray:
        """[G, D]: the diagonal of S."""
        variances = self.noise.copy()
        for gaussians, rows in blocks_of(self.offsets):
            variances[gaussians] += (self.vectors[rows] ** 2 / self.precisions[rows, None]).sum(axis=1)
        return variances

    def restricted_to(self, kept: np.ndarray) -> Self:
        """The vectors where `kept` [B] is true. The noise takes over the variance of the others."""
        variances, survivors = self.variances(), np.flatnonzero(kept)

        def factorise(gaussians: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            loadings = self.vectors[survivors[rows]] / np.sqrt(self.precisions[survivors[rows], None])
            return loadings, np.maximum(variances[gaussians] - (loadings**2).sum(axis=1), self.noise[gaussians])

        sizes = np.bincount(owners_of(self.offsets)[kept], minlength=len(self.noise))
        return self.build(sizes, self.noise.shape[1], factorise)

    def is_orthonormal(self) -> bool:
        for gaussians, rows in blocks_of(self.offsets):
            gram = (self.vectors[rows] / self.noise[gaussians, None]) @ self.vectors[rows].swapaxes(1, 2)
            if not np.allclose(gram, np.eye(rows.shape[1]), atol=1e-3):
                return False
        return True
