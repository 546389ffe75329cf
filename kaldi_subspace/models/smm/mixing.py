"""The mixing weights: their estimation (equations 4 to 7), and the file that keeps them beside `final.mdl`."""

from dataclasses import dataclass
from typing import Any, Self
from urllib.parse import quote, unquote

import numpy as np
from scipy.optimize import nnls

from kaldi_subspace.io.tokens import TokenReader, TokenWriter
from kaldi_subspace.models import fields
from kaldi_subspace.models.linalg import newton_step

VERSION = 1


def mixing_statistics(
    sources: np.ndarray, precisions: np.ndarray, cross: np.ndarray, scatter: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """From the sources' projections [I, L, D, S]: b_i[g] = tr(M_ig' P_i Y_i) and C_i[l, g] = tr(M_il' P_i M_ig Q_i)."""
    scaled = precisions[:, None] @ sources
    return np.einsum("igds,ids->ig", scaled, cross), np.einsum("ilds,igds->ilg", scaled, sources @ scatter[:, None])


def solve_mixing(linear: np.ndarray, curvature: np.ndarray, start: np.ndarray, simplex: bool, l1: float) -> np.ndarray:
    """[I, L] weights that maximise a' b - a' C a / 2 - l1 |a|. Where C is singular they stay near `start`."""
    if not simplex and not l1:
        return start + newton_step(curvature, linear[:, :, None] - curvature @ start[:, :, None])[:, :, 0]
    solved = start.copy()
    for i in np.flatnonzero(np.trace(curvature, axis1=1, axis2=2) > 1e-8):
        if simplex:
            solved[i] = _non_negative(linear[i], curvature[i], start[i], unit_sum=True)
        else:  # a is the difference of two non-negative parts
            parts = np.maximum(np.concatenate([start[i], -start[i]]), 0)
            doubled = np.kron([[1, -1], [-1, 1]], curvature[i])
            parts = _non_negative(np.concatenate([linear[i], -linear[i]]) - l1, doubled, parts, unit_sum=False)
            solved[i] = np.subtract(*np.split(parts, 2))
    return solved


def _non_negative(linear: np.ndarray, curvature: np.ndarray, start: np.ndarray, unit_sum: bool) -> np.ndarray:
    scale, size = np.trace(curvature) / len(start), len(start)
    ridge = 1e-9
    root = np.linalg.cholesky(curvature / scale + ridge * np.eye(size))
    design, target = root.T, np.linalg.solve(root, linear / scale + ridge * start)
    if unit_sum:  # one heavily weighted equation
        design, target = np.vstack([design, np.full(size, 1e4)]), np.append(target, 1e4)
    solution = nnls(design, target, maxiter=100 * size)[0]
    return solution / solution.sum() if unit_sum else solution


@dataclass(frozen=True, eq=False)
class Mixing:
    sources: tuple[str, ...]
    method: str  # "mix" or "transfer"
    map_tau: float
    weights: np.ndarray  # [I, L] a_i for the mean projections
    projection_weights: np.ndarray  # [I, L] for the weight projections, or [I, 0]

    def describe(self) -> dict[str, Any]:
        adapted = f", then MAP with tau {self.map_tau:g}" if self.map_tau else ""
        facts: dict[str, Any] = {"family": "SMM", "subspace": self.method + adapted}
        for label, weights in (("mixing weight", self.weights), ("weight-projection mixing", self.projection_weights)):
            for number, (source, column) in enumerate(zip(self.sources, weights.T, strict=False), 1):
                facts[f"{label} {number}, {source}"] = (
                    f"mean {column.mean():.3f} ({column.min():.3f} to {column.max():.3f})"
                )
        return facts

    def parameters_saved(self, dim: int, width: int) -> int:
        """How many fewer are estimated on the target's data than in an SGMM of the same size."""
        count = len(self.weights)
        saved = 0 if self.map_tau else count * dim * width
        saved += count * width - self.projection_weights.size if self.projection_weights.size else 0
        return saved - self.weights.size * (self.method == "mix")

    @classmethod
    def read(cls, reader: TokenReader) -> Self:
        fields.read_header(reader, "<Mixing>", VERSION)
        reader.expect("<Sources>")
        sources = tuple(unquote(reader.token(), errors="surrogateescape") for _ in range(reader.count()))
        reader.expect("<Method>")
        method = reader.token()
        reader.expect("<MapTau>")
        map_tau = reader.real()
        weights = fields.read_array(reader, "<Weights>", None, len(sources))
        projection_weights = np.zeros((len(weights), 0))
        if reader.peek_token() == "<ProjectionWeights>":
            projection_weights = fields.read_array(reader, "<ProjectionWeights>", *weights.shape)
        reader.expect("</Mixing>")
        return cls(sources, method, map_tau, weights, projection_weights)

    def write(self, writer: TokenWriter) -> None:
        fields.write_header(writer, "<Mixing>", VERSION)
        writer.token("<Sources>")
        writer.integer(len(self.sources))
        writer.token(
            *(quote(source, errors="surrogateescape") for source in self.sources), "<Method>", self.method, "<MapTau>"
        )
        writer.real(self.map_tau)
        fields.write_array(writer, "<Weights>", self.weights)
        if self.projection_weights.size:
            fields.write_array(writer, "<ProjectionWeights>", self.projection_weights)
        writer.token("</Mixing>")
