"""The SGMM: p(x | j, s) = sum_m c_jm sum_i w_jmi N(x; M_i v_jm + N_i v_s, Sigma_i), w_jm = softmax(w v_jm + u v_s)."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from kaldi_subspace.io.tokens import TokenReader, TokenWriter
from kaldi_subspace.models.base import Density
from kaldi_subspace.models.engine.components import Components
from kaldi_subspace.models.engine.selection import Selector
from kaldi_subspace.models.engine.substate_engine import SubstateEngine, SubstateStatistics
from kaldi_subspace.models.engine.substates import Substates
from kaldi_subspace.models.linalg import log_softmax, outer
from kaldi_subspace.models.sgmm.kaldi_format import read_sgmm, write_sgmm
from kaldi_subspace.models.statistics import Batch
from kaldi_subspace.models.ubm.model import FullGmm


@dataclass(eq=False)
class SgmmStatistics(SubstateStatistics):
    """The speaker statistics are empty where the model has no speaker vectors. Residuals are x less its whole mean."""

    speaker_counts: np.ndarray  # [speakers, I]
    speaker_residuals: np.ndarray  # [speakers, R] of N_i' Sigma_i^-1 residual
    speaker_expected: np.ndarray  # [speakers, I] the counts that the speaker's weights predict
    speaker_cross: np.ndarray  # [I, D, R] of residual v_s'
    speaker_gains: np.ndarray  # [U, I] of w_jmi for the speaker over w_jmi for none


@dataclass(frozen=True, eq=False)
class Sgmm(Density):
    ubm: FullGmm  # selects each frame's components
    loadings: np.ndarray  # [I, D, S] M_i
    weight_loadings: np.ndarray  # [I, S] w_i
    precisions: np.ndarray  # [I, D, D] the inverse of Sigma_i
    substates: Substates  # v_jm and c_jm
    speaker_loadings: np.ndarray  # [I, D, R] N_i; R is 0 with no speaker subspace
    speaker_weight_loadings: np.ndarray  # [I, R] u_i, or [I, 0]
    # No model file holds the last two.
    # [speakers, R] v_s by the numbers of `Batch.speakers`, or no rows. Scoring takes the first.
    speaker_vectors: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    pdf_classes: np.ndarray | None = None  # [J] pdfs whose vectors are smoothed together; by default, all

    @property
    def dim(self) -> int:
        return self.loadings.shape[1]

    @property
    def num_pdfs(self) -> int:
        return len(self.substates.pdf_groups)

    @property
    def speaker_dim(self) -> int:
        return self.speaker_loadings.shape[2]

    @cached_property
    def components(self) -> Components:
        return Components.full(np.zeros(self.loadings.shape[:2]), self.precisions, self.loadings)

    @property
    def selector(self) -> Selector:
        return self.ubm.gaussian_selector

    def _log_weights(self, rows: slice) -> np.ndarray:
        return log_softmax(self.substates.vectors[rows] @ self.weight_loadings.T)

    @cached_property
    def component_weights(self) -> np.ndarray:
        return np.exp(self._log_weights(slice(None)))

    @cached_property
    def engine(self) -> SubstateEngine:
        return SubstateEngine.build(self.components, self.substates, self._log_weights)

    def for_speaker(self, vector: np.ndarray) -> Self:
        """The model of one speaker. It shares this model's derived tables."""
        adapted = replace(self, speaker_vectors=vector[None].astype(np.float64))
        adapted.__dict__.update(
            components=self.components, engine=self.engine, component_weights=self.component_weights
        )
        return adapted

    def _speaker_gains(self, speaker: int) -> tuple[np.ndarray, np.ndarray]:
        """The logarithms of exp(u_i v_s) [I], and of what renormalises each substate's weights [U]."""
        if not self.speaker_weight_loadings.size:
            return np.zeros(len(self.loadings)), np.zeros(len(self.substates))
        log_gains = self.speaker_weight_loadings @ self.speaker_vectors[speaker]
        log_gains -= log_gains.max()
        return log_gains, -np.log(self.component_weights @ np.exp(log_gains) + 1e-300)

    def engine_of(self, speaker: int) -> SubstateEngine:
        offsets = self.speaker_loadings @ self.speaker_vectors[speaker]
        return self.engine.for_speaker(offsets, *self._speaker_gains(speaker))

    @cached_property
    def _scorer(self) -> SubstateEngine:
        return self.engine_of(0) if len(self.speaker_vectors) else self.engine

    def score(self, feats: np.ndarray) -> np.ndarray:
        return self._scorer.score(feats, self.ubm.gaussian_selector.select(feats))

    def new_statistics(self) -> SgmmStatistics:
        (count, dim, rank), speakers = self.speaker_loadings.shape, len(self.speaker_vectors)
        weighted = len(self.substates) if speakers and self.speaker_weight_loadings.size else 0
        shapes = (speakers, count), (speakers, rank), (speakers, count), (count, dim, rank), (weighted, count)
        return SgmmStatistics(*SgmmStatistics.zero_arrays(self.substates, count, dim), *map(np.zeros, shapes))

    def accumulate(self, batch: Batch, stats: SgmmStatistics) -> None:
        if not len(self.speaker_vectors):
            self.engine.accumulate(batch, stats)
            return
        for speaker, part in batch.by_speaker():
            sums_before, weights_before = stats.moments[:, -1].copy(), stats.weight_counts.copy()
            self.engine_of(speaker).accumulate(part, stats)
            self._add_speaker(speaker, stats.moments[:, -1] - sums_before, stats.weight_counts - weights_before, stats)

    def _add_speaker(self, speaker: int, sums: np.ndarray, weight_counts: np.ndarray, stats: SgmmStatistics) -> None:
        """`sums` [I, D + 1 + S] and `weight_counts` [W] are this speaker's part of the statistics."""
        residuals = sums[:, : self.dim] - (self.loadings @ sums[:, self.dim + 1 :, None])[:, :, 0]
        stats.speaker_counts[speaker] += sums[:, self.dim]
        stats.speaker_cross += outer(residuals, self.speaker_vectors[speaker])
        scaled = (self.precisions @ residuals[:, :, None])[:, :, 0]
        stats.speaker_residuals[speaker] += np.tensordot(scaled, self.speaker_loadings, 2)
        if stats.speaker_gains.size:
            log_gains, unit_log_gains = self._speaker_gains(speaker)
            counts = np.bincount(self.substates.weight_units, weight_counts, len(self.substates))
            seen = np.flatnonzero(counts > 1e-6)
            gains = counts[seen, None] * np.exp(unit_log_gains[seen, None] + log_gains)
            stats.speaker_gains[seen] += gains
            stats.speaker_expected[speaker] += (gains * self.component_weights[seen]).sum(axis=0)

    def progress(self) -> str:
        return f"{len(self.substates)} substates"

    def describe(self) -> dict[str, Any]:
        count, dim, width = self.loadings.shape
        arrays = [self.loadings, self.weight_loadings, self.speaker_loadings, self.speaker_weight_loadings]
        arrays += [self.substates.vectors, self.substates.weights]
        return {
            "family": "SGMM",
            "components": count,
            "phonetic dimension": width,
            "speaker dimension": self.speaker_dim,
            "speaker-dependent weights": bool(self.speaker_weight_loadings.size),
            "pdf groups": len(self.substates.group_offsets) - 1,
            "substates": len(self.substates),
            "parameters": sum(array.size for array in arrays) + count * dim * (dim + 1) // 2,
        }

    @classmethod
    def read(cls, reader: TokenReader) -> Self:
        return cls(**read_sgmm(reader))

    def write(self, writer: TokenWriter) -> None:
        write_sgmm(writer, self)
