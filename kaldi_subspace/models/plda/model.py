"""Mixtures of PLDAs: y | j, m = U_m x + G_m z + b_m + noise (equation 2), over each frame's selected components."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from kaldi_subspace.io.tokens import TokenReader, TokenWriter
from kaldi_subspace.models import fields
from kaldi_subspace.models.base import Density
from kaldi_subspace.models.engine.components import Candidates, Components, group_by
from kaldi_subspace.models.engine.pairs import PairAccumulator, Pairs, PairStatistics
from kaldi_subspace.models.engine.selected import score_own_vectors
from kaldi_subspace.models.engine.selection import Selector
from kaldi_subspace.models.engine.simd import padded
from kaldi_subspace.models.engine.substate_engine import SubstateEngine, SubstateStatistics
from kaldi_subspace.models.engine.substates import Substates
from kaldi_subspace.models.linalg import offsets_of, owners_of, safe_log
from kaldi_subspace.models.statistics import Batch
from kaldi_subspace.models.ubm.model import FactorAnalysers

VERSION = 1


@dataclass(frozen=True, eq=False)
class PldaBase(Density):
    """What the tied and untied models share. Statistics always use the uncertainty estimate (equation 17)."""

    background: FactorAnalysers  # selects each frame's components (equation 19)
    biases: np.ndarray  # [I, D] b_m
    channel: np.ndarray  # [I, D, R] U_m
    noise: np.ndarray  # [I, D] the diagonal of Lambda_m
    loadings: np.ndarray  # [I, D, S] G_m
    weights: np.ndarray  # [J, I] pi_jm, or [1, I] for all states
    point_estimate: bool  # score by equation 7, not 9

    @property
    def dim(self) -> int:
        return self.biases.shape[1]

    @property
    def selector(self) -> Selector:
        return self.background.gaussian_selector

    @cached_property
    def components(self) -> Components:
        return Components.low_rank(self.biases, self.noise, self.channel, self.loadings)

    @cached_property
    def _scored_components(self) -> Components:
        if not self.point_estimate:
            return self.components
        return Components.low_rank(self.biases, self.noise, self.channel, self.loadings, marginal=False)

    @property
    def _log_weights(self) -> np.ndarray:
        return np.broadcast_to(safe_log(self.weights), (self.num_pdfs, len(self.biases)))

    def _describe(self, family: str, state_parameters: int) -> dict[str, Any]:
        shared = (self.biases, self.channel, self.noise, self.loadings, self.weights)
        return {
            "family": family,
            "components": len(self.biases),
            "state dimension": self.loadings.shape[2],
            "channel dimension": self.channel.shape[2],
            "likelihood": "point" if self.point_estimate else "uncertainty",
            "component weights": "global" if len(self.weights) < self.num_pdfs else "state",
            "parameters": sum(array.size for array in shared) + state_parameters,
        }

    @staticmethod
    def _read_shared(reader: TokenReader) -> dict[str, Any]:
        def read_positive(token: str, *shape: int | None) -> np.ndarray:
            return fields.positive(reader, token, fields.read_array(reader, token, *shape))

        means = fields.read_array(reader, "<BackgroundMeans>", None, None)
        background = FactorAnalysers(
            read_positive("<BackgroundWeights>", len(means)),
            means,
            fields.read_array(reader, "<BackgroundBasis>", *means.shape, None),
            read_positive("<BackgroundNoise>", *means.shape),
        )
        shared = {
            "background": background,
            "biases": fields.read_array(reader, "<Biases>", *means.shape),
            "channel": fields.read_array(reader, "<Channel>", *means.shape, None),
            "noise": read_positive("<Noise>", *means.shape),
            "loadings": fields.read_array(reader, "<Loadings>", *means.shape, None),
            "weights": read_positive("<Weights>", None, len(means)),
        }
        reader.expect("<PointEstimate>")
        return shared | {"point_estimate": reader.boolean()}

    def _checked(self, reader: TokenReader) -> Self:
        if len(self.weights) not in (1, self.num_pdfs):
            raise reader.error(f"<Weights> has {len(self.weights)} rows, for {self.num_pdfs} pdfs")
        return self

    def _write_shared(self, writer: TokenWriter) -> None:
        for token, array in (
            ("<BackgroundMeans>", self.background.means),
            ("<BackgroundWeights>", self.background.weights),
            ("<BackgroundBasis>", self.background.basis),
            ("<BackgroundNoise>", self.background.noise),
            ("<Biases>", self.biases),
            ("<Channel>", self.channel),
            ("<Noise>", self.noise),
            ("<Loadings>", self.loadings),
            ("<Weights>", self.weights),
        ):
            fields.write_array(writer, token, array)
        writer.token("<PointEstimate>")
        writer.boolean(self.point_estimate)


@dataclass(frozen=True, eq=False)
class Plda(PldaBase):
    """The paper's model. Where a state has no pair for a component, its variable is the prior's mean, zero."""

    pairs: Pairs  # z_jm

    @property
    def num_pdfs(self) -> int:
        return len(self.pairs.offsets) - 1

    def _constants(self, components: Components) -> np.ndarray:
        """[J, I]"""
        constants = self._log_weights.astype(np.float32)
        constants[self.pairs.states, self.pairs.components] += self.pairs.constants(components)
        return constants

    @cached_property
    def _by_component(self) -> tuple[np.ndarray, ...]:
        order, offsets = group_by(self.pairs.components, len(self.biases))
        constants = padded(self._constants(self._scored_components).T)
        return offsets, self.pairs.states[order], padded(self.pairs.vectors[order]), constants

    def score(self, feats: np.ndarray) -> np.ndarray:
        selection = self.background.gaussian_selector.select(feats)
        shared, z = self._scored_components.project(feats, Candidates.of_selection(selection))
        return np.ascontiguousarray(score_own_vectors(z, shared, selection, *self._by_component)[:, : self.num_pdfs])

    @cached_property
    def by_state(self) -> tuple[PairAccumulator, np.ndarray, np.ndarray]:
        table = self.pairs.index_table(len(self.biases))
        return PairAccumulator(self.components, self.pairs), table, self._constants(self.components)

    def new_statistics(self) -> PairStatistics:
        return PairStatistics.zeros(self.pairs, *self.biases.shape)

    def accumulate(self, batch: Batch, stats: PairStatistics) -> None:
        assert batch.selection is not None, "PLDA needs Gaussian selection"
        accumulator, table, constants = self.by_state
        chosen = (batch.pdfs[:, None], batch.selection)
        accumulator.add(
            batch, stats, Candidates.of_selection(batch.selection), table[chosen].ravel(), constants[chosen].ravel()
        )

    def progress(self) -> str:
        return f"{len(self.pairs) / self.num_pdfs:.1f} variables per state"

    def describe(self) -> dict[str, Any]:
        return self._describe("PLDA", self.pairs.vectors.size) | {"state variables": len(self.pairs)}

    @classmethod
    def read(cls, reader: TokenReader) -> Self:
        fields.read_header(reader, "<PLDA>", VERSION)
        shared = cls._read_shared(reader)
        pairs = Pairs.read(reader, len(shared["biases"]), shared["loadings"].shape[2], least=0)
        reader.expect("</PLDA>")
        return cls(**shared, pairs=pairs)._checked(reader)

    def write(self, writer: TokenWriter) -> None:
        fields.write_header(writer, "<PLDA>", VERSION)
        self._write_shared(writer)
        self.pairs.write(writer)
        writer.token("</PLDA>")


@dataclass(frozen=True, eq=False)
class TiedPlda(PldaBase):
    """Each state mixes substates k, whose z_jk serves every component, with the weights c_jk pi_jm."""

    substates: Substates

    @property
    def num_pdfs(self) -> int:
        return len(self.substates.pdf_groups)

    def _engine(self, components: Components) -> SubstateEngine:
        log_weights, states = self._log_weights, owners_of(self.substates.group_offsets)
        return SubstateEngine.build(components, self.substates, lambda rows: log_weights[states[rows]])

    @cached_property
    def engine(self) -> SubstateEngine:
        return self._engine(self.components)

    @cached_property
    def _scorer(self) -> SubstateEngine:
        return self._engine(self._scored_components) if self.point_estimate else self.engine

    def score(self, feats: np.ndarray) -> np.ndarray:
        return self._scorer.score(feats, self.background.gaussian_selector.select(feats))

    def new_statistics(self) -> SubstateStatistics:
        return SubstateStatistics(*SubstateStatistics.zero_arrays(self.substates, *self.biases.shape))

    def accumulate(self, batch: Batch, stats: SubstateStatistics) -> None:
        self.engine.accumulate(batch, stats)

    def progress(self) -> str:
        return f"{len(self.substates)} substates"

    def describe(self) -> dict[str, Any]:
        size = self.substates.vectors.size + len(self.substates)
        return self._describe("tied PLDA", size) | {"substates": len(self.substates)}

    @classmethod
    def read(cls, reader: TokenReader) -> Self:
        fields.read_header(reader, "<TiedPLDA>", VERSION)
        shared = cls._read_shared(reader)
        sizes = fields.read_integers(reader, "<SubstatesPerPdf>", None, 1, 2**31 - 1)
        vectors = fields.read_array(reader, "<SubstateVectors>", int(sizes.sum()), shared["loadings"].shape[2])
        weights = fields.positive(
            reader, "<SubstateWeights>", fields.read_array(reader, "<SubstateWeights>", len(vectors))
        )
        reader.expect("</TiedPLDA>")
        substates = Substates(vectors, offsets_of(sizes), np.arange(len(sizes), dtype=np.int32), weights)
        return cls(**shared, substates=substates)._checked(reader)

    def write(self, writer: TokenWriter) -> None:
        fields.write_header(writer, "<TiedPLDA>", VERSION)
        self._write_shared(writer)
        fields.write_integers(writer, "<SubstatesPerPdf>", np.diff(self.substates.group_offsets))
        fields.write_array(writer, "<SubstateVectors>", self.substates.vectors)
        fields.write_array(writer, "<SubstateWeights>", self.substates.weights)
        writer.token("</TiedPLDA>")
