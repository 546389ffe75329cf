"""The MFA acoustic model: p(x | j) = sum_i w_ji N(x; M_i y_ji + mu_i, Sigma_i) over a few i for each j (equation 2)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from kaldi_subspace.io.tokens import TokenReader, TokenWriter
from kaldi_subspace.models import fields
from kaldi_subspace.models.base import Density
from kaldi_subspace.models.engine.components import Candidates, Components
from kaldi_subspace.models.engine.mixtures import TILE_FRAMES, LinearMixtures, lanes
from kaldi_subspace.models.engine.pairs import PairAccumulator, Pairs, PairStatistics
from kaldi_subspace.models.linalg import chunks, packed_squares, safe_log
from kaldi_subspace.models.statistics import Batch

VERSION = 1


@dataclass(frozen=True, eq=False)
class Mfa(Density):
    """At the flat start there are no pairs: every state has every component, with equal weights and zero factors."""

    means: np.ndarray  # [I, D] mu_i
    loadings: np.ndarray  # [I, D, S] M_i, with zero columns beyond the local dimension
    precisions: np.ndarray  # [I, D, D] the inverse of Sigma_i
    pairs: Pairs  # the factors y_ji
    weights: np.ndarray  # [P] w_ji

    @property
    def dim(self) -> int:
        return self.means.shape[1]

    @property
    def num_pdfs(self) -> int:
        return len(self.pairs.offsets) - 1

    @property
    def local_dims(self) -> np.ndarray:
        return np.abs(self.loadings).any(axis=1).sum(axis=1)

    @cached_property
    def components(self) -> Components:
        return Components.full(self.means, self.precisions, self.loadings)

    @cached_property
    def _constants(self) -> np.ndarray:
        return (safe_log(self.weights) + self.pairs.constants(self.components)).astype(np.float32)

    @cached_property
    def mixtures(self) -> tuple[np.ndarray, np.ndarray, LinearMixtures]:
        """A centre c; with u = [x - c; 1], the components' coefficients of u u' and the pairs' of u."""
        centre = self.means.mean(axis=0).astype(np.float32)
        lift = np.concatenate(
            [np.broadcast_to(np.eye(self.dim), self.precisions.shape), (centre - self.means)[..., None]], 2
        )
        forms = -lift.swapaxes(1, 2) @ self.precisions @ lift  # x - mu_i = lift_i u
        forms[:, -1, -1] += 2 * self.components.norms
        rows, columns = np.tril_indices(self.dim + 1)
        quadratic = forms[:, rows, columns] * np.where(rows == columns, 0.5, 1.0)
        linear = self.pairs.mapped(lift.swapaxes(1, 2) @ self.components.projections)
        linear[:, -1] += self._constants
        mixtures = LinearMixtures(self.pairs.offsets, linear.astype(np.float32), self.pairs.components)
        return centre, np.ascontiguousarray(quadratic, np.float32), mixtures

    def score(self, feats: np.ndarray) -> np.ndarray:
        centre, quadratic, mixtures = self.mixtures
        out = np.empty((len(feats), self.num_pdfs), np.float32)
        for tile in chunks(len(feats), TILE_FRAMES):
            inputs = lanes(feats[tile], centre)
            out[tile] = mixtures.score(inputs, quadratic @ packed_squares(inputs.T).T)[: tile.stop - tile.start]
        return out

    @cached_property
    def accumulator(self) -> PairAccumulator:
        return PairAccumulator(self.components, self.pairs)

    def new_statistics(self) -> PairStatistics:
        return PairStatistics.zeros(self.pairs, *self.means.shape)

    def accumulate(self, batch: Batch, stats: PairStatistics) -> None:
        if len(self.pairs):
            candidates, pairs = self.pairs.candidates_of(batch.pdfs)
            constants = self._constants[pairs]
        else:
            assert batch.selection is not None, "the flat start needs Gaussian selection"
            candidates = Candidates.of_selection(batch.selection)
            pairs = np.full(len(candidates.components), -1, np.int32)
            constants = np.full(len(pairs), -np.log(len(self.means)), np.float32)
        self.accumulator.add(batch, stats, candidates, pairs, constants)

    def progress(self) -> str:
        return f"{len(self.pairs) / self.num_pdfs or len(self.means):.1f} components per state"

    def describe(self) -> dict[str, Any]:
        dims, sizes = self.local_dims, np.diff(self.pairs.offsets)
        shared = self.dim * dims.sum() + len(dims) * self.dim * (self.dim + 3) // 2
        return {
            "family": "MFA",
            "components": len(dims),
            "local dimension": f"{dims.mean():.1f} ({dims.min()} to {dims.max()})",
            "components per state": f"{sizes.mean():.1f} ({sizes.min()} to {sizes.max()})",
            "parameters": int(shared + (dims[self.pairs.components] + 1).sum()),
        }

    @classmethod
    def read(cls, reader: TokenReader) -> Self:
        fields.read_header(reader, "<MFA>", VERSION)
        means = fields.read_array(reader, "<Means>", None, None)
        loadings = fields.read_array(reader, "<Loadings>", *means.shape, None)
        precisions = fields.read_definite(reader, "<Precisions>", *means.shape)
        pairs = Pairs.read(reader, len(means), loadings.shape[2], least=1)
        weights = fields.positive(reader, "<Weights>", fields.read_array(reader, "<Weights>", len(pairs)), or_zero=True)
        reader.expect("</MFA>")
        return cls(means, loadings, precisions, pairs, weights)

    def write(self, writer: TokenWriter) -> None:
        fields.write_header(writer, "<MFA>", VERSION)
        fields.write_array(writer, "<Means>", self.means)
        fields.write_array(writer, "<Loadings>", self.loadings)
        fields.write_definite(writer, "<Precisions>", self.precisions)
        self.pairs.write(writer)
        fields.write_array(writer, "<Weights>", self.weights)
        writer.token("</MFA>")
