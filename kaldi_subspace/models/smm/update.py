"""The SMM's start and its EM iteration (section 3)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import softmax

from kaldi_subspace.errors import InputError
from kaldi_subspace.models.engine.substates import Substates
from kaldi_subspace.models.linalg import outer, symmetric, transposed
from kaldi_subspace.models.sgmm import estimate
from kaldi_subspace.models.sgmm.model import Sgmm, SgmmStatistics
from kaldi_subspace.models.sgmm.options import StateOptions
from kaldi_subspace.models.sgmm.update import is_loading_turn, split_substates, update_states
from kaldi_subspace.models.smm.mixing import Mixing, mixing_statistics, solve_mixing
from kaldi_subspace.models.smm.options import SmmOptions
from kaldi_subspace.models.ubm.model import FullGmm

_NEARNESS = 0.2  # scales log-likelihoods, so that a component blends several of a source's


@dataclass(frozen=True, eq=False, kw_only=True)
class Smm(Sgmm):
    """An SGMM in training, with the weights that its projections are mixed by."""

    mixing: Mixing


def on_components_of(ubm: FullGmm, source: Sgmm) -> Sgmm:
    """The source's subspace on another UBM: each component blends those near it, and is centred on its own mean."""
    theirs = source.ubm
    offsets = ubm.means[:, None] - theirs.means
    # Twice the cross-entropy of their Gaussian on ours, [ours, theirs].
    distances = np.einsum("ikd,kde,ike->ik", offsets, theirs.precisions, offsets, optimize=True)
    distances += np.tensordot(ubm.covariances, theirs.precisions, ([1, 2], [1, 2]))
    distances -= np.linalg.slogdet(theirs.precisions)[1]
    shares = softmax(-_NEARNESS * distances / 2, axis=1)
    loadings, vectors = np.tensordot(shares, source.loadings, 1), source.substates.vectors
    constant = np.linalg.lstsq(vectors, np.ones(len(vectors)), rcond=1e-6)[0]  # its product with any v is about 1
    loadings += outer(ubm.means - loadings @ vectors.mean(axis=0), constant)
    return replace(source, ubm=ubm, loadings=loadings, weight_loadings=shares @ source.weight_loadings)


def initial_smm(sources: list[Sgmm], pdf_groups: np.ndarray, pdf_classes: np.ndarray, options: SmmOptions) -> Smm:
    """Equal mixing weights. Every state starts at the sources' average substate, with the UBM's covariances."""
    ubm = sources[0].ubm
    equal = np.full((len(ubm), len(sources)), 1 / len(sources))
    names = tuple(map(str, options.sources))
    loadings = np.mean([source.loadings for source in sources], axis=0)
    average = np.mean([source.substates.vectors.mean(axis=0) for source in sources], axis=0)
    return Smm(
        ubm,
        loadings,
        np.mean([source.weight_loadings for source in sources], axis=0),
        ubm.precisions,
        Substates.initial(average, pdf_groups),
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

    def penalty(self, projections: np.ndarray) -> float:
        return self._options.l1_penalty * float(np.abs(self.weights_at(projections)).sum())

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
            cross, scatter = stats.cross, estimate.vector_scatter(model, stats)
            if options.map_tau:  # MAP places each component's centre, so the weights need not
                sums, counts = stats.moments[:, -1], stats.component_counts[:, None] + 1e-3
                frames, vectors = sums[:, : model.dim], sums[:, model.dim + 1 :]
                cross, scatter = cross - outer(frames / counts, vectors), scatter - outer(vectors / counts, vectors)
            linear, curvature = mixing_statistics(source_loadings, model.precisions, cross, scatter)
            weights = solve_mixing(linear, curvature, mixing.weights, options.simplex, options.l1_penalty)
            if not weights.any() and not options.map_tau:
                raise InputError(f"--l1-penalty {options.l1_penalty:g} sets every mixing weight to zero; lower it")
            mixing = replace(mixing, weights=weights)
        loadings = mixed(mixing.weights, source_loadings)
        if options.map_tau:
            loadings = estimate.estimate_loadings(model, stats, loadings, options.map_tau)
        model = replace(model, loadings=loadings)
    if options.mix_weight_projections:
        source_weights = np.stack([source.weight_loadings for source in sources], axis=1)
        solver = _MixedWeightSolver(source_weights, mixing.projection_weights, options)
        model = update_states(model, stats, states, not loading_turn, solver, solver.penalty)
        mixing = replace(mixing, projection_weights=solver.weights_at(model.weight_loadings))
    else:
        model = update_states(model, stats, states, not loading_turn)
    return split_substates(replace(model, mixing=mixing), stats, iteration, num_substates, states)
