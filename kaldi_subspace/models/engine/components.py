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
from kaldi_subspace.models.engine.simd import LANES, aligned, filled, load, padded, prefetch, store, total, whole_lanes
from kaldi_subspace.models.engine.vector_math import BLOCK, U, block_from, looked_up, multiply_block, multiply_panel
from kaldi_subspace.models.linalg import LOG_2PI, diagonal, transposed

_MOMENT_TILE = 128  # candidates that are summed in float32
_AHEAD = 12  # candidates, between asking for their scattered rows and using them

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
        return _owners(self.offsets)


@kernel
def _owners(offsets: np.ndarray) -> np.ndarray:
    owners = np.empty(offsets[-1], np.int32)
    for t in range(len(offsets) - 1):
        for c in range(U(offsets[t]), U(offsets[t + 1])):
            owners[c] = t
    return owners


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
    first_rows: np.ndarray,
    biases: np.ndarray,
    norms: np.ndarray,
    shared: np.ndarray,
    z: np.ndarray,
    squares: np.ndarray,
) -> None:
    _, dim, columns = maps.shape
    rank, sign = columns - z.shape[1], np.float32(-1 if diagonals.shape[1] else 1)
    for i in range(len(centres)):
        own_map = maps[i]
        for start in range(offsets[i], offsets[i + 1], BLOCK):
            candidates = looked_up(order, block_from(start, offsets[i + 1]))
            rows = looked_up(frames, candidates)
            for n in range(BLOCK):
                store(squares, n, 0, filled(0))
            if z.shape[1] and start + _AHEAD + BLOCK <= len(order):
                for later in order[start + _AHEAD : start + _AHEAD + BLOCK]:
                    for d in range(0, dim, LANES):
                        prefetch(feats, frames[later], d)
                    for d in range(0, z.shape[1], LANES):
                        prefetch(z, later, d)
            for d in range(0, diagonals.shape[1], LANES):
                for n in range(BLOCK):
                    residual = load(feats, rows[n], d) - load(centres, i, d)
                    store(squares, n, 0, load(squares, n, 0) - residual * residual * load(diagonals, i, d))
            for d in range(0, columns, LANES):
                products = multiply_block(feats, rows, own_map, first_rows[d], dim, d, load(biases, i, d))
                if d < rank:
                    for n in range(BLOCK):
                        store(squares, n, 0, load(squares, n, 0) + products[n] * products[n])
                else:
                    for n in range(BLOCK):
                        store(z, candidates[n], d - rank, products[n])
            for n in range(BLOCK):
                shared[candidates[n]] = norms[i] - np.float32(0.5) * sign * total(load(squares, n, 0))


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
    def _maps(self) -> tuple[np.ndarray, np.ndarray]:
        """[I, D, R padded + S padded], and for each column the rows that are zero in it and the rest of its lanes."""
        maps = padded(np.concatenate([padded(self.factors), padded(self.projections)], axis=2))
        used = maps.any(axis=0).reshape(maps.shape[1], -1, LANES).any(axis=2)
        return maps, np.repeat(used.argmax(axis=0), LANES)  # nearly half of a Cholesky factor

    @cached_property
    def _singles(self) -> tuple[np.ndarray, ...]:
        """An origin amid the centres, so that little cancels; and what `_project` needs for frames taken from it."""
        origin = self.centres.mean(axis=0).astype(np.float32)
        centres = self.centres - origin
        biases = -(centres[:, None, :] @ self._maps[0])[:, 0]
        norms = self.norms.astype(np.float32)
        return origin, padded(centres), padded(self.diagonals), *self._maps, padded(biases), norms

    @cached_property
    def _lifted_centres(self) -> np.ndarray:
        return padded(self.centres, self.centres.shape[1] + 1)

    def shifted(self, offsets: np.ndarray, log_gains: np.ndarray) -> Self:
        """The same Gaussians moved by `offsets` [I, D] and scaled by exp(`log_gains`) [I], sharing the cached maps."""
        moved = replace(self, centres=self.centres + offsets, norms=self.norms + log_gains)
        moved.__dict__.update(projections=self.projections, _maps=self._maps)
        return moved

    def project(self, feats: np.ndarray, candidates: Candidates) -> tuple[np.ndarray, np.ndarray]:
        """`shared` [C] and `z` [C, S padded] of each candidate."""
        count, width = len(candidates.components), whole_lanes(self.loadings.shape[2])
        shared, z = np.empty(count, np.float32), aligned(count, width)
        order, offsets = group_by(candidates.components, len(self))
        origin, *tables = self._singles
        inputs, outputs = (
            [padded(feats - origin), candidates.frames, order, offsets],
            [shared, z, aligned(BLOCK, LANES)],
        )
        _project(*inputs, *tables, *outputs)
        return shared, z

    def add_moments(
        self,
        moments: np.ndarray,
        feats: np.ndarray,
        candidates: Candidates,
        posteriors: np.ndarray,
        extra: np.ndarray | None = None,
    ) -> None:
        """moments[i] += [r; 1] [posterior r; posterior; extra]' over the candidates: [I, D + 1, D + 1 + E].

        `extra` is [C, E padded].
        """
        order, offsets = group_by(np.where(posteriors > 0, candidates.components, np.int32(-1)), len(self))
        extra = np.empty((len(posteriors), 0), np.float32) if extra is None else extra
        lifted = padded(feats, feats.shape[1] + 1)
        lifted[:, feats.shape[1]] = 1
        width, whole = lifted.shape[1], lifted.shape[1] + extra.shape[1]
        scratch = aligned(_MOMENT_TILE, width), aligned(_MOMENT_TILE, whole), aligned(width + BLOCK, LANES)
        _add_moments(
            moments, lifted, candidates.frames, order, offsets, self._lifted_centres, posteriors, extra, scratch
        )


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
    scratch: tuple[np.ndarray, ...],
) -> None:
    _, rows, columns = moments.shape
    left, right, product = scratch
    width, whole = left.shape[1], right.shape[1]
    for i in range(len(centres)):
        for start in range(offsets[i], offsets[i + 1], _MOMENT_TILE):
            count = min(_MOMENT_TILE, offsets[i + 1] - start)
            for n in range(count):
                c, later = order[start + n], order[min(start + n + _AHEAD, len(order) - 1)]
                for d in range(0, width, LANES):
                    prefetch(feats, frames[later], d)
                    residual = load(feats, frames[c], d) - load(centres, i, d)
                    store(left, n, d, residual)
                    store(right, n, d, posteriors[c] * residual)
                for d in range(width, whole, LANES):
                    prefetch(extra, later, d - width)
                    store(right, n, d, load(extra, c, d - width))
            for column in range(0, whole, LANES):
                # The square part is symmetric: what lies above a panel's diagonal block is mirrored from below it.
                first, to = (column, column) if column < width else (0, column - width + rows)
                size = min(LANES, (rows if column < width else columns) - to)
                multiply_panel(left.T, first, rows, right, count, column, product)
                for a in range(U(first), U(rows)):
                    for b in range(U(size)):
                        moments[i, a, U(to) + b] += product[a - U(first), b]
                for b in range(U(size if column < width else 0)):
                    for a in range(U(first + LANES), U(max(rows, first + LANES))):
                        moments[i, U(to) + b, a] += product[a - U(first), b]
