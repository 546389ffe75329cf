"""The BSHMM: each state mixes Gaussians N(x; mu, R^-1 + Phi A^-1 Phi') that have bases of their own (equation 7)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from kaldi_subspace.io.tokens import TokenReader, TokenWriter
from kaldi_subspace.models import fields
from kaldi_subspace.models.base import Density
from kaldi_subspace.models.bshmm import kernels
from kaldi_subspace.models.bshmm.bases import Bases, blocks_of
from kaldi_subspace.models.engine.components import group_by
from kaldi_subspace.models.engine.mixtures import TILE_FRAMES, lanes, segment_logsumexp, tiles_of
from kaldi_subspace.models.engine.posteriors import normalise_frames
from kaldi_subspace.models.gmm import DiagGaussians, Gmm
from kaldi_subspace.models.linalg import LOG_2PI, chunks, offsets_of, ranges, safe_log
from kaldi_subspace.models.statistics import Batch, Statistics

VERSION = 1


@dataclass(eq=False)
class BshmmStatistics(Statistics):
    """With r = x - mu. Of a Gaussian's scatter, EM needs only the diagonal and the product with its factors."""

    counts: np.ndarray  # [G]
    sums: np.ndarray  # [G, D] of r
    squares: np.ndarray  # [G, D] of r^2
    cross: np.ndarray  # [B, D] of (F r) r'


class Occupation(NamedTuple):
    """The (row of a batch, Gaussian) pairs that have a posterior, in the Gaussians' order."""

    frames: np.ndarray  # [C] int32
    gaussians: np.ndarray  # [C] int32
    posteriors: np.ndarray  # [C] float32, times the row's weight


class Tables(NamedTuple):
    """The Gaussians as the kernels take them, in float32."""

    means: np.ndarray  # [G, D]
    diagonals: np.ndarray  # [G, D] R
    factors: np.ndarray  # [B, D] F
    rows: np.ndarray  # [G + 1]


@dataclass(frozen=True, eq=False)
class Bshmm(Density):
    offsets: np.ndarray  # [J + 1] into the Gaussians
    weights: np.ndarray  # [G]
    means: np.ndarray  # [G, D]
    bases: Bases
    zero_means: bool = False

    @classmethod
    def of_gmm(cls, gmm: Gmm) -> Self:
        """A diagonal GMM is a BSHMM whose bases are empty."""
        return cls(gmm.offsets, gmm.gaussians.weights, gmm.gaussians.means, Bases.empty(gmm.gaussians.variances))

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @property
    def num_pdfs(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def tables(self) -> Tables:
        factors = np.empty(self.bases.vectors.shape, np.float32)
        for gaussians, rows in blocks_of(self.bases.offsets):
            factors[rows] = self.bases.factors(gaussians, rows)
        means, diagonals = (np.ascontiguousarray(a, np.float32) for a in (self.means, 1 / self.bases.noise))
        return Tables(means, diagonals, factors, self.bases.offsets)

    @cached_property
    def _constants(self) -> np.ndarray:
        return safe_log(self.weights) - (self.bases.log_determinants() + self.dim * LOG_2PI) / 2

    @cached_property
    def _scorer(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[tuple[int, int]]]:
        """A centre c; with u = x - c, the coefficients of [u, u^2, 1] for R and of [u, 1] for F; runs of pdfs."""
        centre = self.means.mean(axis=0).astype(np.float32)
        means, noise, factors = self.means - centre, self.bases.noise, self.tables.factors
        plain = DiagGaussians(self.weights, means, noise).coefficients()
        plain[:, -1] -= (self.bases.log_determinants() - np.log(noise).sum(axis=1)) / 2
        affine = np.pad(factors, ((0, 0), (0, 1)))
        for gaussians, rows in blocks_of(self.bases.offsets):
            affine[rows, -1] = -(factors[rows] @ means[gaussians, :, None])[:, :, 0]
        return centre, plain.astype(np.float32), affine, tiles_of(self.offsets + self.bases.offsets[self.offsets])

    def score(self, feats: np.ndarray) -> np.ndarray:
        centre, plain, affine, runs = self._scorer
        out = np.empty((len(feats), self.num_pdfs), np.float32)
        for tile in chunks(len(feats), TILE_FRAMES):
            inputs = lanes(feats[tile], centre)
            powers = np.concatenate([inputs[:-1], inputs * inputs])
            scores = np.empty((self.num_pdfs, inputs.shape[1]), np.float32)
            for first, last in runs:
                start, end = self.offsets[first], self.offsets[last]
                terms, rows = plain[start:end] @ powers, self.bases.offsets[start : end + 1]
                kernels.add_half_squares(terms, affine[rows[0] : rows[-1]] @ inputs, rows)
                segment_logsumexp(terms, self.offsets[first : last + 1], scores[first:last])
            out[tile] = scores.T[: tile.stop - tile.start]
        return out

    def occupation(self, batch: Batch) -> tuple[Occupation, np.ndarray]:
        """Share each row's weight among its state's Gaussians. Also returns the rows' log-likelihoods."""
        order = group_by(batch.pdfs, self.num_pdfs)[0]  # so that a state's parameters stay in the cache
        starts = self.offsets[batch.pdfs[order]]
        sizes = self.offsets[batch.pdfs[order] + 1] - starts
        frames, gaussians = np.repeat(order, sizes), ranges(starts, sizes).astype(np.int32)
        distances = kernels.squared_distances(batch.feats, frames, gaussians, *self.tables)
        scores, loglikes = (self._constants[gaussians] - distances / 2).astype(np.float32), np.empty(len(batch))
        loglikes[order] = normalise_frames(scores, offsets_of(sizes), batch.weights[order])
        kept = group_by(np.where(scores > 0, gaussians, np.int32(-1)), len(self.weights))[0]
        return Occupation(frames[kept], gaussians[kept], scores[kept]), loglikes

    def new_statistics(self) -> BshmmStatistics:
        shapes = self.weights.shape, self.means.shape, self.means.shape, self.bases.vectors.shape
        return BshmmStatistics(*map(np.zeros, shapes))

    def accumulate(self, batch: Batch, stats: BshmmStatistics) -> None:
        occupation, loglikes = self.occupation(batch)
        self.add_moments(batch.feats, occupation, stats)
        stats.count(batch, loglikes)

    def add_moments(self, feats: np.ndarray, occupation: Occupation, stats: BshmmStatistics) -> None:
        means, _, factors, rows = self.tables
        totals = stats.counts, stats.sums, stats.squares, stats.cross
        kernels.add_moments(feats, *occupation, means, factors, rows, *totals)

    def progress(self) -> str:
        vectors = len(self.bases.vectors)
        return f"{len(self.weights)} Gaussians" + f", {vectors} basis vectors" * bool(vectors)

    def describe(self) -> dict[str, Any]:
        sizes, precisions = self.bases.sizes, self.bases.precisions
        quartiles = np.quantile(precisions, [0.25, 0.5, 0.75]) if len(precisions) else precisions
        return {
            "family": "BSHMM",
            "gaussians": len(sizes),
            "means": "zero" if self.zero_means else "trained",
            "basis vectors": len(precisions),
            "basis size": f"{sizes.mean():.1f} ({sizes.min()} to {sizes.max()})",
            "precision quartiles": ", ".join(f"{value:.3g}" for value in quartiles) or "none",
            "parameters": len(sizes) * (1 + self.dim * (2 - self.zero_means)) + len(precisions) * (self.dim + 1),
        }

    @classmethod
    def read(cls, reader: TokenReader) -> Self:
        def read_positive(token: str, *shape: int | None, or_zero: bool = False) -> np.ndarray:
            return fields.positive(reader, token, fields.read_array(reader, token, *shape), or_zero)

        fields.read_header(reader, "<BSHMM>", VERSION)
        offsets = offsets_of(fields.read_integers(reader, "<GaussiansPerPdf>", None, 1, 2**31 - 1))
        weights = read_positive("<Weights>", int(offsets[-1]), or_zero=True)
        noise = read_positive("<Noise>", len(weights), None)
        zero_means = reader.peek_token() != "<Means>"
        means = np.zeros_like(noise) if zero_means else fields.read_array(reader, "<Means>", *noise.shape)
        rows = offsets_of(fields.read_integers(reader, "<BasisSizes>", len(weights), 0, noise.shape[1]))
        vectors = fields.read_array(reader, "<BasisVectors>", int(rows[-1]), noise.shape[1])
        bases = Bases(noise, rows, vectors, read_positive("<BasisPrecisions>", len(vectors)))
        if not bases.is_orthonormal():
            raise reader.error("<BasisVectors> holds a basis that is not orthonormal under its noise precision")
        reader.expect("</BSHMM>")
        return cls(offsets, weights, means, bases, zero_means)

    def write(self, writer: TokenWriter) -> None:
        fields.write_header(writer, "<BSHMM>", VERSION)
        fields.write_integers(writer, "<GaussiansPerPdf>", np.diff(self.offsets))
        fields.write_array(writer, "<Weights>", self.weights)
        fields.write_array(writer, "<Noise>", self.bases.noise)
        if not self.zero_means:
            fields.write_array(writer, "<Means>", self.means)
        fields.write_integers(writer, "<BasisSizes>", self.bases.sizes)
        fields.write_array(writer, "<BasisVectors>", self.bases.vectors)
        fields.write_array(writer, "<BasisPrecisions>", self.bases.precisions)
        writer.token("</BSHMM>")
