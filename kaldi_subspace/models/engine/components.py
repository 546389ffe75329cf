"""The part of a score that all states share, for the few components that matter to each frame.

With r = x - centre[i], a state whose mean in component i is `centre[i] + loading[i] v` scores

    shared[i](x) + z[i](x) . v + (a constant),   shared = norm[i] - r' P[i] r / 2,   z = loading[i]' P[i] r.

Frames are grouped by component, so that both are float32 matrix products.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from kaldi_subspace.compiled import kernel, vector_kernel
from kaldi_subspace.models.linalg import LOG_2PI, diagonal, owners_of, transposed

_TILE = 128
_LANES = 16

# Posteriors below this share of their frame are left out of the statistics.
POSTERIOR_FLOOR = np.float32(1e-4)


@dataclass(frozen=True, eq=False)
class Candidates:
    """The components to evaluate for each frame, as one flat list."""

    offsets: np.ndarray  # [T + 1] int64
    components: np.ndarray  # [C] int32

    @classmethod
    def of_selection(cls, selection: np.ndarray) -> Self:
        frames, width = selection.shape
        return cls(np.arange(frames + 1) * width, np.ascontiguousarray(selection, np.int32).ravel())

    @cached_property
    def frames(self) -> np.ndarray:
        return owners_of(self.offsets)


@kernel
def group_by(keys: np.ndarray, num_keys: int) -> tuple[np.ndarray, np.ndarray]:
    """Counting sort: the positions of each key, and [num_keys + 1] offsets into them. Negative keys are left out."""
    offsets = np.zeros(num_keys + 2, np.int64)
    for key in keys:
        if key >= 0:
            offsets[key + 2] += 1
    for key in range(num_keys):
        offsets[key + 2] += offsets[key + 1]
    order = np.empty(offsets[-1], np.int32)
    for position, key in enumerate(keys):
        if key >= 0:
            order[offsets[key + 1]] = position
            offsets[key + 1] += 1
    return order, offsets[:-1]


@vector_kernel
def _project(
    feats: np.ndarray,
    frames: np.ndarray,
    order: np.ndarray,
    offsets: np.ndarray,
    centres: np.ndarray,
    diagonals: np.ndarray,
    maps: np.ndarray,
    sign: np.float32,
    norms: np.ndarray,
    shared: np.ndarray,
    z: np.ndarray,
) -> None:
    dim, width = feats.shape[1], z.shape[1]
    rank = maps.shape[2] - width
    residuals, mapped = np.empty((_TILE, dim), np.float32), np.empty((_TILE, rank + width), np.float32)
    for i in range(len(centres)):
        for start in range(offsets[i], offsets[i + 1], _TILE):
            count = min(_TILE, offsets[i + 1] - start)
            for n in range(count):
                t = frames[order[start + n]]
                for d in range(dim):
                    residuals[n, d] = feats[t, d] - centres[i, d]
            np.dot(residuals[:count], maps[i], mapped[:count])
            for n in range(count):
                c = order[start + n]
                plain, rotated = np.float32(0), np.float32(0)
                for d in range(diagonals.shape[1]):
                    plain += residuals[n, d] * residuals[n, d] * diagonals[i, d]
                for d in range(rank):
                    rotated += mapped[n, d] * mapped[n, d]
                shared[c] = norms[i] - np.float32(0.5) * (plain + sign * rotated)
                projection = mapped[n, rank:]
                for d in range(width):
                    z[c, d] = projection[d]


def padded(array: np.ndarray) -> np.ndarray:
    """Contiguous float32, with zeros added on the last axis to fill whole vector registers."""
    out = np.zeros((*array.shape[:-1], -(-array.shape[-1] // _LANES) * _LANES), np.float32)
    out[..., : array.shape[-1]] = array
    return out


@dataclass(frozen=True, eq=False)
class Components:
    """I Gaussians with precisions `diag(diagonals) - factors factors'`, or `factors factors'` with no diagonals."""

    centres: np.ndarray  # [I, D]
    diagonals: np.ndarray  # [I, D] or [I, 0]
    factors: np.ndarray  # [I, D, R]
    norms: np.ndarray  # [I] log-density at the centre
    loadings: np.ndarray  # [I, D, S]

    @classmethod
    def full(cls, centres: np.ndarray, precisions: np.ndarray, loadings: np.ndarray | None = None) -> Self:
        count, dim = centres.shape
        roots = np.linalg.cholesky(precisions)
        norms = np.log(diagonal(roots)).sum(axis=1) - dim * LOG_2PI / 2
        loadings = np.zeros((count, dim, 0)) if loadings is None else loadings
        return cls(centres, np.zeros((count, 0)), roots, norms, loadings)

    @classmethod
    def low_rank(
        cls,
        centres: np.ndarray,
        noise: np.ndarray,
        basis: np.ndarray,
        loadings: np.ndarray | None = None,
        marginal: bool = True,
    ) -> Self:
        """Covariances `basis basis' + diag(noise)`. If not `marginal`, the factors take their best value."""
        count, dim = centres.shape
        scaled = basis / np.sqrt(noise)[:, :, None]
        gains, rotations = np.linalg.eigh(transposed(scaled) @ scaled)
        gains = np.maximum(gains, 0.0)
        # Along each direction of the basis the precision falls by 1 / (1 + gain), or by the square of that.
        shrink = 1 / (1 + gains) if marginal else (2 + gains) / (1 + gains) ** 2
        factors = (basis / noise[:, :, None]) @ rotations * np.sqrt(shrink)[:, None, :]
        norms = -(np.log(noise).sum(axis=1) + marginal * np.log1p(gains).sum(axis=1) + dim * LOG_2PI) / 2
        return cls(centres, 1 / noise, factors, norms, np.zeros((count, dim, 0)) if loadings is None else loadings)

    def __len__(self) -> int:
        return len(self.centres)

    def times_precision(self, matrices: np.ndarray) -> np.ndarray:
        """P[i] matrices[i], for [I, D, N]."""
        rotated = self.factors @ (transposed(self.factors) @ matrices)
        return self.diagonals[:, :, None] * matrices - rotated if self.diagonals.size else rotated

    @cached_property
    def projections(self) -> np.ndarray:
        """[I, D, S]: z = projections[i]' r."""
        return self.times_precision(self.loadings)

    @cached_property
    def gram(self) -> np.ndarray:
        """[I, S, S]: loading' P loading."""
        return transposed(self.loadings) @ self.projections

    @cached_property
    def _maps(self) -> np.ndarray:
        return np.concatenate([padded(self.factors), padded(self.projections)], axis=2)

    @cached_property
    def _singles(self) -> tuple[np.ndarray, ...]:
        return tuple(np.ascontiguousarray(a, np.float32) for a in (self.centres, self.diagonals, self.norms))

    def shifted(self, offsets: np.ndarray, log_gains: np.ndarray) -> Self:
        """The same Gaussians moved by `offsets` [I, D] and scaled by exp(`log_gains`) [I], sharing the cached maps."""
        moved = replace(self, centres=self.centres + offsets, norms=self.norms + log_gains)
        moved.__dict__.update(projections=self.projections, _maps=self._maps)
        return moved

    def project(self, feats: np.ndarray, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        """`shared` [C] and `z` [C, S padded] of each candidate."""
        count, width = len(candidates.components), padded(self.loadings[0, 0]).size
        shared, z = np.empty(count, np.float32), np.empty((count, width), np.float32)
        order, offsets = group_by(candidates.components, len(self))
        centres, diagonals, norms = self._singles
        sign = np.float32(-1 if diagonals.size else 1)
        _project(feats, candidates.frames, order, offsets, centres, diagonals, self._maps, sign, norms, shared, z)
        return shared, z

    def add_moments(
        self,
        moments: np.ndarray,
        feats: np.ndarray,
        candidates: Candidates,
        posteriors: np.ndarray,
        extra: np.ndarray | None = None,
    ) -> None:
        """moments[i] += [r; 1] [posterior r; posterior; extra]' over the candidates: [I, D + 1, D + 1 + E]."""
        order, offsets = group_by(np.where(posteriors > 0, candidates.components, np.int32(-1)), len(self))
        extra = np.empty((len(posteriors), 0), np.float32) if extra is None else extra
        _add_moments(moments, feats, candidates.frames, order, offsets, self._singles[0], posteriors, extra)


@vector_kernel
def _add_moments(
    moments: np.ndarray,
    feats: np.ndarray,
    frames: np.ndarray,
    order: np.ndarray,
    offsets: np.ndarray,
    centres: np.ndarray,
    posteriors: np.ndarray,
    extra: np.ndarray,
) -> None:
    _, rows, columns = moments.shape
    left, right = np.ones((_TILE, rows), np.float32), np.empty((_TILE, columns), np.float32)
    product = np.empty((rows, columns), np.float32)
    for i in range(len(centres)):
        for start in range(offsets[i], offsets[i + 1], _TILE):
            count = min(_TILE, offsets[i + 1] - start)
            for n in range(count):
                c = order[start + n]
                t, posterior, tail = frames[c], posteriors[c], right[n, rows:]
                for d in range(rows - 1):
                    left[n, d] = feats[t, d] - centres[i, d]
                for d in range(rows):
                    right[n, d] = posterior * left[n, d]
                for d in range(columns - rows):
                    tail[d] = extra[c, d]
            np.dot(left[:count].T, right[:count], product)
            for a in range(rows):
                for b in range(columns):
                    moments[i, a, b] += product[a, b]
