"""The SMM's start and its EM iteration (section 3)."""

from dataclasses import dataclass, replace

import numpy as np

from kaldi_subspace.models.engine.substates import Substates
from kaldi_subspace.models.linalg import symmetric, transposed
from kaldi_subspace.models.sgmm import estimate
from kaldi_subspace.models.sgmm.model import Sgmm, SgmmStatistics
from kaldi_subspace.models.sgmm.options import StateOptions
from kaldi_subspace.models.sgmm.update import is_loading_turn, split_substates, update_states
from kaldi_subspace.models.smm.mixing import Mixing, mixing_statistics, solve_mixing
from kaldi_subspace.models.smm.options import SmmOptions


@dataclass(frozen=True, eq=False, kw_only=True)
class Smm(Sgmm):
    """An SGMM in training, with the weights that its projections are mixed by."""

    mixing: Mixing


def initial_smm(sources: list[Sgmm], pdf_groups: np.ndarray, pdf_classes: np.ndarray, options: SmmOptions) -> Smm:
    """Equal mixing weights. Every state starts at the sources' average substate, with the UBM's covariances."""
    ubm = sources[0].ubm
    equal = np.full((len(ubm), len(sources)), 1 / len(sources))
    names = tuple(map(str, options.sources))
    return Smm(
        ubm,
        np.mean([source.loadings for source in sources], axis=0),
        np.mean([source.weight_loadings for source in sources], axis=0),
        ubm.precisions,
        Substates.initial(np.mean([source.substates.vectors.mean(axis=0) for source in sources], axis=0), pdf_groups),
        np.zeros((len(ubm), ubm.dim, 0)),
        np.zeros((len(ubm), 0)),
        pdf_classes=pdf_classes,
        mixing=Mixing(
            names, options.method, options.map_tau, equal, equal if options.mix_weight_projections else equal[:, :0]
        ),
    )


class _MixedWeightSolver:
    """Confines each weight projection's Newton step to mixtures of the sources' [I, L, S], and tracks their weights."""

    def __init__(self, sources: np.ndarray, weights: np.ndarray, options: SmmOptions) -> None:
        self._sources, self._options = sources, options
        self._weights, self._proposed = weights, np.zeros_like(weights)

    def weights_at(self, projections: np.ndarray) -> np.ndarray:
        """The caller took some share of the last step that was proposed."""
        step = mixed(self._proposed, self._sources)
        taken = ((projections - mixed(self._weights, self._sources)) * step).sum() / max((step * step).sum(), 1e-300)
        return self._weights + np.clip(taken, 0, 1) * self._proposed

    def __call__(self, curvature: np.ndarray, gradient: np.ndarray, projections: np.ndarray) -> np.ndarray:
        self._weights = self.weights_at(projections)
        curvature = symmetric(self._sources @ curvature @ transposed(self._sources))
        linear = (self._sources @ gradient[:, :, None] + curvature @ self._weights[:, :, None])[:, :, 0]
        best = solve_mixing(linear, curvature, self._weights, self._options.simplex, self._options.l1_penalty)
        self._proposed = best - self._weights
        return mixed(self._proposed, self._sources)


def mixed(weights: np.ndarray, sources: np.ndarray) -> np.ndarray:
    """Equation 2, for weights [I, L] and sources [I, L, ...]."""
    return np.einsum("il,il...->i...", weights, sources)


def update_smm(
    model: Smm,
    stats: SgmmStatistics,
    iteration: int,
    sources: list[Sgmm],
    options: SmmOptions,
    states: StateOptions,
    num_substates: int,
) -> Smm:
    mixing, loading_turn = model.mixing, is_loading_turn(iteration)
    if loading_turn:
        source_loadings = np.stack([source.loadings for source in sources], axis=1)
        if options.method == "mix":
            scatter = estimate.vector_scatter(model, stats)
            linear, curvature = mixing_statistics(source_loadings, model.precisions, stats.cross, scatter)
            weights = solve_mixing(linear, curvature, mixing.weights, options.simplex, options.l1_penalty)
            mixing = replace(mixing, weights=weights)
        loadings = mixed(mixing.weights, source_loadings)
        if options.map_tau:
            loadings = estimate.estimate_loadings(model, stats, loadings, options.map_tau)
        model = replace(model, loadings=loadings)
    if options.mix_weight_projections:
        source_weights = np.stack([source.weight_loadings for source in sources], axis=1)
        solver = _MixedWeightSolver(source_weights, mixing.projection_weights, options)
        model = update_states(model, stats, states, not loading_turn, solver)
        mixing = replace(mixing, projection_weights=solver.weights_at(model.weight_loadings))
    else:
        model = update_states(model, stats, states, not loading_turn)
    return split_substates(replace(model, mixing=mixing), stats, iteration, num_substates, states)
