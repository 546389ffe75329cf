"""States that have a vector of their own in each of a few components, as in MFA and PLDA."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from kaldi_subspace.compiled import vector_kernel
from kaldi_subspace.io.tokens import TokenReader, TokenWriter
from kaldi_subspace.models import fields
from kaldi_subspace.models.engine.components import Candidates, Components, group_by
from kaldi_subspace.models.engine.posteriors import normalise_frames
from kaldi_subspace.models.engine.simd import LANES, filled, load, padded, total
from kaldi_subspace.models.linalg import offsets_of, owners_of, ranges
from kaldi_subspace.models.statistics import Batch, Statistics


@dataclass(frozen=True, eq=False)
class Pairs:
    """The P (state, component) pairs that have a vector, in state order."""

    offsets: np.ndarray  # [J + 1]
    components: np.ndarray  # [P] int32
    vectors: np.ndarray  # [P, S]

    @classmethod
    def none(cls, num_pdfs: int, width: int) -> Self:
        return cls(np.zeros(num_pdfs + 1, np.int64), np.zeros(0, np.int32), np.zeros((0, width)))

    def __len__(self) -> int:
        return len(self.components)

    @cached_property
    def states(self) -> np.ndarray:
        return owners_of(self.offsets)

    def by_component(self, count: int) -> list[np.ndarray]:
        order, offsets = group_by(self.components, count)
        return np.split(order, offsets[1:-1])

    def index_table(self, count: int) -> np.ndarray:
        """[J, I]: each pair's position, or -1."""
        table = np.full((len(self.offsets) - 1, count), -1, np.int32)
        table[self.states, self.components] = np.arange(len(self))
        return table

    def restricted_to(self, kept: np.ndarray) -> Self:
        """The pairs where `kept` [J, I] is true. A new one starts at the prior's mean, zero."""
        states, components = np.nonzero(kept)
        known = self.index_table(kept.shape[1])[states, components]
        vectors = self.vectors[known] if len(self) else np.empty((len(known), self.vectors.shape[1]))
        vectors[known < 0] = 0
        return type(self)(offsets_of(kept.sum(axis=1)), components.astype(np.int32), vectors)

    def candidates_of(self, pdfs: np.ndarray) -> tuple[Candidates, np.ndarray]:
        """Each frame's own state's components, and their pairs."""
        sizes = np.diff(self.offsets)[pdfs]
        pairs = ranges(self.offsets[pdfs], sizes).astype(np.int32)
        return Candidates(offsets_of(sizes), self.components[pairs]), pairs

    def mapped(self, matrices: np.ndarray) -> np.ndarray:
        """[P, N]: each vector times its component's matrix of [I, N, S]."""
        out = np.zeros((len(self), matrices.shape[1]))
        for matrix, own in zip(matrices, self.by_component(len(matrices)), strict=True):
            out[own] = self.vectors[own] @ matrix.T
        return out

    def constants(self, components: Components) -> np.ndarray:
        """[P]: minus half each mean's squared distance from its component's centre."""
        out = np.empty(len(self))
        for gram, own in zip(components.gram, self.by_component(len(components)), strict=True):
            out[own] = np.einsum("ps,ps->p", self.vectors[own] @ (gram / -2), self.vectors[own])
        return out

    @classmethod
    def read(cls, reader: TokenReader, count: int, width: int, least: int) -> Self:
        sizes = fields.read_integers(reader, "<PairsPerPdf>", None, least, count)
        components = fields.read_integers(reader, "<PairComponents>", int(sizes.sum()), 0, count - 1)
        return cls(offsets_of(sizes), components, fields.read_array(reader, "<PairVectors>", len(components), width))

    def write(self, writer: TokenWriter) -> None:
        fields.write_integers(writer, "<PairsPerPdf>", np.diff(self.offsets))
        fields.write_integers(writer, "<PairComponents>", self.components)
        fields.write_array(writer, "<PairVectors>", self.vectors)


@dataclass(eq=False)
class PairStatistics(Statistics):
    """With r = x - centre[i]."""

    counts: np.ndarray  # [J, I]
    sums: np.ndarray  # [P, D] of r
    moments: np.ndarray  # [I, D + 1, D + 1] of [r; 1]

    @classmethod
    def zeros(cls, pairs: Pairs, count: int, dim: int) -> Self:
        counts = np.zeros((len(pairs.offsets) - 1, count))
        return cls(counts, np.zeros((len(pairs), dim)), np.zeros((count, dim + 1, dim + 1)))


@vector_kernel
def _add_pair_terms(scores: np.ndarray, z: np.ndarray, pairs: np.ndarray, vectors: np.ndarray) -> None:
    for c, pair in enumerate(pairs):
        if pair >= 0:
            product = filled(0)
            for s in range(0, z.shape[1], LANES):
                product += load(z, c, s) * load(vectors, pair, s)
            scores[c] += total(product)


@vector_kernel
def _add_pair_sums(
    counts: np.ndarray,
    sums: np.ndarray,
    feats: np.ndarray,
    pdfs: np.ndarray,
    offsets: np.ndarray,
    components: np.ndarray,
    pairs: np.ndarray,
    posteriors: np.ndarray,
    centres: np.ndarray,
) -> None:
    for t, pdf in enumerate(pdfs):
        for c in range(offsets[t], offsets[t + 1]):
            posterior, i, pair = posteriors[c], components[c], pairs[c]
            if posterior > 0:
                counts[pdf, i] += posterior
                if pair >= 0:
                    for d in range(feats.shape[1]):
                        sums[pair, d] += posterior * (feats[t, d] - centres[i, d])


@dataclass(frozen=True, eq=False)
class PairAccumulator:
    components: Components
    pairs: Pairs

    @cached_property
    def vectors(self) -> np.ndarray:
        return padded(self.pairs.vectors)

    def add(
        self, batch: Batch, stats: PairStatistics, candidates: Candidates, pairs: np.ndarray, constants: np.ndarray
    ) -> None:
        """`pairs` [C] is each candidate's pair, or -1 for a zero vector, and `constants` [C] has its log weight."""
        scores, z = self.components.project(batch.feats, candidates)
        scores += constants
        _add_pair_terms(scores, z, pairs, self.vectors)
        self.add_scored(batch, stats, candidates, pairs, scores)

    def add_scored(
        self, batch: Batch, stats: PairStatistics, candidates: Candidates, pairs: np.ndarray, scores: np.ndarray
    ) -> None:
        """`scores` [C] is each candidate's weighted log-density, and is overwritten."""
        stats.count(batch, normalise_frames(scores, candidates.offsets, batch.weights))
        _add_pair_sums(
            stats.counts,
            stats.sums,
            batch.feats,
            batch.pdfs,
            candidates.offsets,
            candidates.components,
            pairs,
            scores,
            self.components.centres,
        )
        self.components.add_moments(stats.moments, batch.feats, candidates, scores)
