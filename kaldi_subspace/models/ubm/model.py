"""Background models: one mixture for all speech. `FullGmm` is Kaldi's `final.ubm`."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from kaldi_subspace.io.tokens import TokenReader, TokenWriter
from kaldi_subspace.models import fields
from kaldi_subspace.models.base import Trainable
from kaldi_subspace.models.engine.components import Candidates, Components
from kaldi_subspace.models.engine.posteriors import normalise_frames
from kaldi_subspace.models.engine.selection import Selector
from kaldi_subspace.models.gmm import DiagGaussians, Gmm, GmmStatistics, read_mixture_weights
from kaldi_subspace.models.linalg import (
    chunks,
    diagonal,
    diagonal_matrices,
    outer,
    principal_axes,
    safe_log,
    symmetric,
    transposed,
)
from kaldi_subspace.models.statistics import Batch, Statistics


@dataclass(eq=False)
class BackgroundStatistics(Statistics):
    moments: np.ndarray  # [I, D + 1, D + 1] of [x - mean; 1], about the means that gathered them

    @property
    def counts(self) -> np.ndarray:
        return self.moments[:, -1, -1]

    def shifts_and_scatter(self) -> tuple[np.ndarray, np.ndarray]:
        """How far each mean should move [I, D], and the scatter about where it lands [I, D, D]."""
        sums = self.moments[:, :-1, -1]
        shifts = sums / np.maximum(self.counts, 1e-10)[:, None]
        return shifts, symmetric(self.moments[:, :-1, :-1] - outer(sums, shifts))


class Background(Trainable):
    """A mixture that is trained without looking at the states."""

    weights: np.ndarray  # [I]
    means: np.ndarray  # [I, D]

    def __len__(self) -> int:
        return len(self.weights)

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @cached_property
    @abstractmethod
    def gaussian_selector(self) -> Selector: ...

    def new_statistics(self) -> BackgroundStatistics:
        return BackgroundStatistics(np.zeros((len(self), self.dim + 1, self.dim + 1)))

    def accumulate(self, batch: Batch, stats: BackgroundStatistics) -> None:
        selector = self.gaussian_selector
        for tile in chunks(len(batch), 4096):
            part = batch.rows(tile)
            if part.selection is None:
                candidates, table = selector.shortlist(part.feats)
                scores = table.reshape(-1)
            else:
                candidates = Candidates.of_selection(part.selection)
                scores = selector.weighted.project(part.feats, candidates)[0]
            stats.count(part, normalise_frames(scores, candidates.offsets, part.weights))
            selector.components.add_moments(stats.moments, part.feats, candidates, scores)

    def progress(self) -> str:
        return f"{len(self)} components"


@dataclass(frozen=True, eq=False)
class FullGmm(Background):
    weights: np.ndarray  # [I]
    means: np.ndarray  # [I, D]
    precisions: np.ndarray  # [I, D, D]

    @cached_property
    def covariances(self) -> np.ndarray:
        return symmetric(np.linalg.inv(self.precisions))

    @property
    def diagonal(self) -> DiagGaussians:
        return DiagGaussians(self.weights, self.means, diagonal(self.covariances))

    @cached_property
    def gaussian_selector(self) -> Selector:
        return Selector(
            Components.full(self.means, self.precisions),
            safe_log(self.weights).astype(np.float32),
            self.diagonal.coefficients().astype(np.float32),
        )

    def matches(self, other: "FullGmm") -> bool:
        """Equal but for the rounding of a file."""
        return self.means.shape == other.means.shape and all(
            np.abs(ours - theirs).max() <= 1e-3 * np.abs(ours).max()
            for ours, theirs in ((self.means, other.means), (self.precisions, other.precisions))
        )

    def describe(self) -> dict[str, Any]:
        parameters = len(self) * (self.dim + 1) * (self.dim + 2) // 2
        return {"family": "UBM", "feature dimension": self.dim, "components": len(self), "parameters": parameters}

    @classmethod
    def read(cls, reader: TokenReader) -> Self:
        reader.expect("<FullGMM>")
        weights = read_mixture_weights(reader)
        linear = fields.read_array(reader, "<MEANS_INVCOVARS>", len(weights), None)
        precisions = fields.read_definite(reader, "<INV_COVARS>", *linear.shape)
        reader.expect("</FullGMM>")
        return cls(weights, np.linalg.solve(precisions, linear[:, :, None])[:, :, 0], precisions)

    def write(self, writer: TokenWriter) -> None:
        linear = np.einsum("ide,ie->id", self.precisions, self.means)
        norms = self.gaussian_selector.components.norms
        writer.token("<FullGMM>")
        fields.write_array(writer, "<GCONSTS>", safe_log(self.weights) + norms - (linear * self.means).sum(axis=1) / 2)
        fields.write_array(writer, "<WEIGHTS>", self.weights)
        fields.write_array(writer, "<MEANS_INVCOVARS>", linear)
        fields.write_definite(writer, "<INV_COVARS>", self.precisions)
        writer.token("</FullGMM>")


@dataclass(frozen=True, eq=False)
class FactorAnalysers(Background):
    """Covariances `basis basis' + diag(noise)`. A component with fewer factors has zero columns at the end."""

    weights: np.ndarray  # [I]
    means: np.ndarray  # [I, D]
    basis: np.ndarray  # [I, D, R]
    noise: np.ndarray  # [I, D]

    @property
    def covariances(self) -> np.ndarray:
        return self.basis @ transposed(self.basis) + diagonal_matrices(self.noise)

    @cached_property
    def gaussian_selector(self) -> Selector:
        # Diagonal Gaussians rank correlated features, such as spliced ones, well only once those are decorrelated.
        covariances = self.covariances
        rotation = np.linalg.inv(discriminant_axes(self.weights, self.means, covariances))
        centre = self.weights @ self.means
        variances = ((rotation @ covariances) * rotation).sum(axis=2)
        rotated = DiagGaussians(self.weights, (self.means - centre) @ rotation.T, variances)
        return Selector(
            Components.low_rank(self.means, self.noise, self.basis),
            safe_log(self.weights).astype(np.float32),
            rotated.coefficients().astype(np.float32),
            np.column_stack([rotation, -rotation @ centre]).astype(np.float32),
        )


def discriminant_axes(weights: np.ndarray, means: np.ndarray, covariances: np.ndarray) -> np.ndarray:
    """Columns [D, D] along which the average covariance is the identity. Those that part the means most come first."""
    weights = weights / weights.sum()
    root = np.linalg.cholesky(np.tensordot(weights, covariances, 1))
    whitened = np.linalg.solve(root, (means - weights @ means).T)
    return root @ principal_axes(whitened * weights @ whitened.T)[1]


@dataclass(frozen=True, eq=False)
class DiagBackground(Trainable):
    gaussians: DiagGaussians

    @cached_property
    def _gmm(self) -> Gmm:
        return Gmm(np.array([0, len(self.gaussians)]), self.gaussians)

    def new_statistics(self) -> GmmStatistics:
        return self._gmm.new_statistics()

    def accumulate(self, batch: Batch, stats: GmmStatistics) -> None:
        self._gmm.accumulate(replace(batch, pdfs=np.zeros_like(batch.pdfs)), stats)

    def progress(self) -> str:
        return self._gmm.progress()
