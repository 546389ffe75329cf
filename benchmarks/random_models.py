"""Models of any size with random parameters, and random frames for them."""

from dataclasses import replace

import numpy as np

from kaldi_subspace.models.base import Density
from kaldi_subspace.models.bshmm.bases import Bases
from kaldi_subspace.models.bshmm.model import Bshmm
from kaldi_subspace.models.engine.pairs import Pairs
from kaldi_subspace.models.engine.substates import Substates
from kaldi_subspace.models.gmm import DiagGaussians, Gmm
from kaldi_subspace.models.linalg import offsets_of
from kaldi_subspace.models.mfa.model import Mfa
from kaldi_subspace.models.plda.model import Plda
from kaldi_subspace.models.sgmm.model import Sgmm
from kaldi_subspace.models.statistics import Batch
from kaldi_subspace.models.ubm.model import FactorAnalysers, FullGmm

RANDOM = np.random.default_rng(0)


def _normal(scale: float, *shape: int) -> np.ndarray:
    return RANDOM.normal(0, scale, shape)


def _even(count: int, each: int) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of `count` mixtures of `each` members, and their equal weights."""
    return offsets_of(np.full(count, each)), np.full(count * each, 1 / each)


def _ubm(count: int, dim: int) -> FullGmm:
    roots = np.eye(dim) + _normal(0.02, count, dim, dim)
    return FullGmm(np.full(count, 1 / count), _normal(0.5, count, dim), roots @ roots.swapaxes(1, 2))


def _pairs(num_pdfs: int, count: int, each: int, width: int) -> Pairs:
    chosen = np.sort(np.argsort(RANDOM.random((num_pdfs, count)))[:, :each]).astype(np.int32)
    return Pairs(_even(num_pdfs, each)[0], chosen.ravel(), _normal(1, num_pdfs * each, width))


def sgmm(num_pdfs: int, substates: int, count: int, width: int, pdfs_per_group: int = 1, dim: int = 40) -> Sgmm:
    ubm, groups = _ubm(count, dim), num_pdfs // pdfs_per_group
    vectors = np.column_stack([np.ones(substates), _normal(1, substates, width - 1)])
    loadings = np.concatenate([ubm.means[:, :, None], _normal(0.05, count, dim, width - 1)], axis=2)
    pdf_groups, each = np.arange(num_pdfs, dtype=np.int32) // pdfs_per_group, substates // groups
    states = Substates(vectors, _even(groups, each)[0], pdf_groups, _even(num_pdfs, each)[1])
    no_speakers = np.zeros((count, dim, 0)), np.zeros((count, 0))
    return Sgmm(ubm, loadings, _normal(0.1, count, width), ubm.precisions, states, *no_speakers)


def mfa(num_pdfs: int, count: int, each: int, width: int = 35, dim: int = 40) -> Mfa:
    ubm, pairs = _ubm(count, dim), _pairs(num_pdfs, count, each, width)
    return Mfa(ubm.means, _normal(0.05, count, dim, width), ubm.precisions, pairs, _even(num_pdfs, each)[1])


def plda(num_pdfs: int, count: int, each: int, width: int = 40, dim: int = 117) -> Plda:
    shared = _normal(0.3, count, dim), _normal(0.1, count, dim, width), np.ones((count, dim))
    background, weights = FactorAnalysers(np.full(count, 1 / count), *shared), np.full((num_pdfs, count), 1 / count)
    loadings, pairs = _normal(0.03, count, dim, width), _pairs(num_pdfs, count, each, width)
    return Plda(background, *shared, loadings, weights, False, pairs)


def gmm(num_pdfs: int, each: int, dim: int = 40) -> Gmm:
    offsets, weights = _even(num_pdfs, each)
    return Gmm(offsets, DiagGaussians(weights, _normal(0.3, len(weights), dim), np.ones((len(weights), dim))))


def bshmm(num_pdfs: int, each: int, basis_size: int = 7, dim: int = 40) -> Bshmm:
    (offsets, weights), count = _even(num_pdfs, each), num_pdfs * each
    vectors = np.tile(np.linalg.qr(_normal(1, dim, basis_size))[0].T, (count, 1))
    bases = Bases(np.ones((count, dim)), _even(count, basis_size)[0], vectors, np.ones(len(vectors)))
    return Bshmm(offsets, weights, _normal(0.3, count, dim), bases)


def frames(model: Density, count: int) -> Batch:
    batch = Batch.aligned(_normal(1, count, model.dim), RANDOM.integers(model.num_pdfs, size=count))
    return replace(batch, selection=model.selector.select(batch.feats)) if model.selector else batch
