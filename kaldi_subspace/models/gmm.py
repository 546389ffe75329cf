"""Kaldi's diagonal-covariance GMMs: a single mixture, and the acoustic model with one for each pdf."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from kaldi_subspace.compiled import vector_kernel
from kaldi_subspace.io.tokens import TokenReader, TokenWriter
from kaldi_subspace.models import fields
from kaldi_subspace.models.base import Density
from kaldi_subspace.models.engine.components import group_by
from kaldi_subspace.models.engine.mixtures import TILE_FRAMES, LinearMixtures, lanes
from kaldi_subspace.models.engine.posteriors import normalise, normalise_frames
from kaldi_subspace.models.linalg import LOG_2PI, chunks, offsets_of, owners_of, ranges, safe_log
from kaldi_subspace.models.statistics import Batch, Statistics

_LARGE_PRODUCT = 2000  # frames times Gaussians of one pdf, from which calling BLAS pays


def read_mixture_weights(reader: TokenReader) -> np.ndarray:
    """How Kaldi's diagonal and full GMMs both begin. The optional constants follow from the rest."""
    if reader.peek_token() == "<GCONSTS>":
        reader.token()
        reader.vector()
    return fields.positive(reader, "<WEIGHTS>", fields.read_array(reader, "<WEIGHTS>", None), or_zero=True)


@dataclass(frozen=True, eq=False)
class DiagGaussians:
    weights: np.ndarray  # [G]
    means: np.ndarray  # [G, D]
    variances: np.ndarray  # [G, D]

    def __len__(self) -> int:
        return len(self.weights)

    def rows(self, rows: slice | np.ndarray) -> Self:
        return type(self)(self.weights[rows], self.means[rows], self.variances[rows])

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        return cls(*(np.concatenate([getattr(p, name) for p in parts]) for name in ("weights", "means", "variances")))

    def coefficients(self) -> np.ndarray:
        """[G, 2 D + 1]: each weighted log-density as a linear function of [x, x^2, 1]."""
        linear = self.means / self.variances
        constants = safe_log(self.weights) - (LOG_2PI + np.log(self.variances) + linear * self.means).sum(axis=1) / 2
        return np.column_stack([linear, -0.5 / self.variances, constants])

    @classmethod
    def read(cls, reader: TokenReader, dim: int | None = None) -> Self:
        reader.expect("<DiagGMM>")
        weights = read_mixture_weights(reader)
        linear = fields.read_array(reader, "<MEANS_INVVARS>", len(weights), dim)
        precisions = fields.positive(reader, "<INV_VARS>", fields.read_array(reader, "<INV_VARS>", *linear.shape))
        reader.expect("</DiagGMM>")
        return cls(weights, linear / precisions, 1 / precisions)

    def write(self, writer: TokenWriter) -> None:
        writer.token("<DiagGMM>")
        fields.write_array(writer, "<GCONSTS>", self.coefficients()[:, -1])
        fields.write_array(writer, "<WEIGHTS>", self.weights)
        fields.write_array(writer, "<MEANS_INVVARS>", self.means / self.variances)
        fields.write_array(writer, "<INV_VARS>", 1 / self.variances)
        writer.token("</DiagGMM>")


@dataclass(eq=False)
class GmmStatistics(Statistics):
    sums: np.ndarray  # [G, 2 D + 1] of [x, x^2, 1]

    def gaussians(self, floor: np.ndarray | float = 0.0) -> DiagGaussians:
        """The maximum-likelihood Gaussians, with their counts as weights."""
        counts = self.sums[:, -1]
        means, squares = np.split(self.sums[:, :-1] / np.maximum(counts, 1e-10)[:, None], 2, axis=1)
        return DiagGaussians(counts, means, np.maximum(squares - means**2, floor))


@vector_kernel
def _add_rows(
    rows: np.ndarray,
    inputs: np.ndarray,
    pdfs: np.ndarray,
    weights: np.ndarray,
    offsets: np.ndarray,
    coefficients: np.ndarray,
    sums: np.ndarray,
    loglikes: np.ndarray,
) -> None:
    scores = np.empty(len(coefficients), np.float32)
    for t in rows:
        first, size = offsets[pdfs[t]], offsets[pdfs[t] + 1] - offsets[pdfs[t]]
        for g in range(size):
            score = np.float32(0)
            for d in range(inputs.shape[1]):
                score += inputs[t, d] * coefficients[first + g, d]
            scores[g] = score
        loglikes[t] = normalise(scores[:size], weights[t])
        for g in range(size):
            posterior = np.float64(scores[g])
            if posterior > 0:
                for d in range(inputs.shape[1]):
                    sums[first + g, d] += posterior * inputs[t, d]


@dataclass(frozen=True, eq=False)
class Gmm(Density):
    offsets: np.ndarray  # [J + 1] into the Gaussians
    gaussians: DiagGaussians

    @classmethod
    def flat(cls, num_pdfs: int, dim: int) -> Self:
        """One standard Gaussian for each pdf. Its statistics are the aligned frames' plain moments."""
        shape = (num_pdfs, dim)
        return cls(np.arange(num_pdfs + 1), DiagGaussians(np.ones(num_pdfs), np.zeros(shape), np.ones(shape)))

    @property
    def dim(self) -> int:
        return self.gaussians.means.shape[1]

    @property
    def num_pdfs(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def _mixtures(self) -> LinearMixtures:
        coefficients = np.ascontiguousarray(self.gaussians.coefficients(), np.float32)
        return LinearMixtures(self.offsets, coefficients, np.zeros(len(coefficients), np.int32))

    def score(self, feats: np.ndarray) -> np.ndarray:
        out = np.empty((len(feats), self.num_pdfs), np.float32)
        for tile in chunks(len(feats), TILE_FRAMES):
            inputs = lanes(feats[tile], np.zeros(1, np.float32))
            powers = np.concatenate([inputs[:-1], inputs * inputs])
            out[tile] = self._mixtures.score(powers, np.zeros_like(inputs[:1]))[: tile.stop - tile.start]
        return out

    def new_statistics(self) -> GmmStatistics:
        return GmmStatistics(np.zeros((len(self.gaussians), 2 * self.dim + 1)))

    def accumulate(self, batch: Batch, stats: GmmStatistics) -> None:
        inputs = np.column_stack([batch.feats, batch.feats**2, np.ones(len(batch), np.float32)])
        loglikes, coefficients = np.empty(len(batch)), self._mixtures.coefficients
        order, starts = group_by(batch.pdfs, self.num_pdfs)
        large = np.diff(starts) * np.diff(self.offsets) >= _LARGE_PRODUCT
        for pdf in np.flatnonzero(large):
            rows, own = order[starts[pdf] : starts[pdf + 1]], slice(self.offsets[pdf], self.offsets[pdf + 1])
            scores = inputs[rows] @ coefficients[own].T
            offsets = np.arange(len(rows) + 1) * scores.shape[1]
            loglikes[rows] = normalise_frames(scores.reshape(-1), offsets, batch.weights[rows])
            stats.sums[own] += scores.T.astype(np.float64) @ inputs[rows]
        rest = order[~large[batch.pdfs[order]]]
        _add_rows(rest, inputs, batch.pdfs, batch.weights, self.offsets, coefficients, stats.sums, loglikes)
        stats.count(batch, loglikes)

    def pooled(self, pdf_counts: np.ndarray) -> DiagGaussians:
        """The Gaussians of all pdfs that have frames, each weighted by its expected count."""
        seen = np.flatnonzero(pdf_counts > 0)
        counts = self.gaussians.weights * pdf_counts[owners_of(self.offsets)]
        weighted = DiagGaussians(counts, self.gaussians.means, self.gaussians.variances)
        return weighted.rows(ranges(self.offsets[seen], np.diff(self.offsets)[seen]))

    def progress(self) -> str:
        return f"{len(self.gaussians)} Gaussians"

    def describe(self) -> dict[str, Any]:
        count = len(self.gaussians)
        return {"family": "GMM", "gaussians": count, "parameters": count * (2 * self.dim + 1)}

    @classmethod
    def read(cls, reader: TokenReader) -> Self:
        reader.expect("<DIMENSION>")
        dim = reader.integer()
        reader.expect("<NUMPDFS>")
        mixtures = [DiagGaussians.read(reader, dim) for _ in range(reader.integer())]
        if not mixtures:
            raise reader.error("the GMM has no pdfs")
        return cls(offsets_of(np.array([len(mixture) for mixture in mixtures])), DiagGaussians.joined(mixtures))

    def write(self, writer: TokenWriter) -> None:
        writer.token("<DIMENSION>")
        writer.integer(self.dim)
        writer.token("<NUMPDFS>")
        writer.integer(self.num_pdfs)
        for pdf in range(self.num_pdfs):
            self.gaussians.rows(slice(self.offsets[pdf], self.offsets[pdf + 1])).write(writer)
