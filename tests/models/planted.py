"""Random models, data drawn from them, and their densities by the slow, direct formula."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_normal

from kaldi_subspace.io.tokens import read_tokens, write_tokens
from kaldi_subspace.models.engine.pairs import Pairs
from kaldi_subspace.models.engine.substates import Substates
from kaldi_subspace.models.linalg import normalised_segments, offsets_of
from kaldi_subspace.models.mfa.model import Mfa
from kaldi_subspace.models.plda.model import Plda, PldaBase, TiedPlda
from kaldi_subspace.models.sgmm.model import Sgmm
from kaldi_subspace.models.statistics import Batch
from kaldi_subspace.models.ubm.model import FactorAnalysers, FullGmm


def random_ubm(rng, count=5, dim=6, spread=3.0):
    roots = np.eye(dim) + 0.4 / np.sqrt(dim) * rng.normal(size=(count, dim, dim))
    covariances = roots @ roots.swapaxes(1, 2) + 0.1 * np.eye(dim)
    return FullGmm(
        rng.dirichlet(np.full(count, 20)), spread * rng.normal(size=(count, dim)), np.linalg.inv(covariances)
    )


def random_pairs(rng, num_pdfs, count, width, most=3):
    sizes = rng.integers(1, most + 1, num_pdfs)
    components = np.concatenate([np.sort(rng.permutation(count)[:size]) for size in sizes]).astype(np.int32)
    return Pairs(offsets_of(sizes), components, rng.normal(size=(sizes.sum(), width)))


def random_mfa(rng, num_pdfs=7, count=5, dim=6, width=3, spread=3.0):
    ubm, pairs = random_ubm(rng, count, dim, spread), random_pairs(rng, num_pdfs, count, width)
    weights = normalised_segments(rng.random(len(pairs)) + 0.5, pairs.offsets)
    return Mfa(ubm.means, rng.normal(size=(count, dim, width)), ubm.precisions, pairs, weights)


def random_substates(rng, pdf_groups, width, most=3):
    sizes = rng.integers(1, most + 1, pdf_groups.max() + 1)
    bare = Substates(rng.normal(size=(sizes.sum(), width)), offsets_of(sizes), pdf_groups.astype(np.int32), np.zeros(0))
    return replace(bare, weights=normalised_segments(rng.random(bare.weight_offsets[-1]) + 0.5, bare.weight_offsets))


def random_sgmm(rng, num_pdfs=7, count=5, dim=6, width=4, speaker_dim=0, pdfs_per_group=2, most=3):
    ubm = random_ubm(rng, count, dim)
    substates = random_substates(rng, np.arange(num_pdfs) // pdfs_per_group, width, most)
    substates.vectors[:, 0] = 1
    loadings = np.concatenate([ubm.means[:, :, None], 0.7 * rng.normal(size=(count, dim, width - 1))], axis=2)
    speakers = 0.5 * rng.normal(size=(count, dim, speaker_dim)), 0.3 * rng.normal(size=(count, speaker_dim))
    return Sgmm(ubm, loadings, 0.3 * rng.normal(size=(count, width)), ubm.precisions, substates, *speakers)


def random_plda(rng, num_pdfs=7, count=5, dim=8, width=3, rank=2, tied=False, point=False):
    biases, channel = 3 * rng.normal(size=(count, dim)), rng.normal(size=(count, dim, rank))
    noise = 0.3 + rng.random((count, dim))
    background = FactorAnalysers(np.full(count, 1 / count), biases, channel, noise + 1)
    weights = rng.dirichlet(np.full(count, 5), num_pdfs)
    shared = background, biases, channel, noise, rng.normal(size=(count, dim, width)), weights, point
    if tied:
        return TiedPlda(*shared, random_substates(rng, np.arange(num_pdfs), width))
    return Plda(*shared, random_pairs(rng, num_pdfs, count, width, count))


def _substates_of(model, pdf):
    own = slice(*model.substates.weight_offsets[pdf : pdf + 2])
    return zip(model.substates.weights[own], model.substates.vectors[model.substates.weight_units[own]], strict=True)


def gaussians_of(model, pdf, speaker=None):
    """The pdf as a plain list of (component, weight, mean, covariance)."""
    if isinstance(model, PldaBase):
        covariances = [u @ u.T + np.diag(noise) for u, noise in zip(model.channel, model.noise, strict=True)]
    else:
        covariances = np.linalg.inv(model.precisions)
    every = range(len(covariances))
    if isinstance(model, Sgmm):
        speaker = np.zeros(model.speaker_dim) if speaker is None else speaker
        bias = model.speaker_weight_loadings @ speaker if model.speaker_weight_loadings.size else 0
        shifts = model.speaker_loadings @ speaker
        return [
            (i, c * softmax(model.weight_loadings @ v + bias)[i], model.loadings[i] @ v + shifts[i], covariances[i])
            for c, v in _substates_of(model, pdf)
            for i in every
        ]
    if isinstance(model, TiedPlda):
        return [
            (i, c * model.weights[pdf, i], model.biases[i] + model.loadings[i] @ z, covariances[i])
            for c, z in _substates_of(model, pdf)
            for i in every
        ]
    own = {model.pairs.components[p]: p for p in range(*model.pairs.offsets[pdf : pdf + 2])}
    shifts = {i: model.loadings[i] @ model.pairs.vectors[p] for i, p in own.items()}
    if isinstance(model, Mfa):
        return [(i, model.weights[p], model.means[i] + shifts[i], covariances[i]) for i, p in own.items()]
    return [(i, model.weights[pdf, i], model.biases[i] + shifts.get(i, 0), covariances[i]) for i in every]


def direct_terms(model, pdf, feats, speaker=None):
    """[Gaussians, T]"""
    gaussians = gaussians_of(model, pdf, speaker)
    return np.array([np.log(w) + multivariate_normal(mean, cov).logpdf(feats) for _, w, mean, cov in gaussians])


def direct_loglikes(model, feats, speaker=None):
    return np.column_stack([logsumexp(direct_terms(model, j, feats, speaker), 0) for j in range(model.num_pdfs)])


def sample(model, rng, frames_per_pdf, speaker=None):
    """Aligned frames, with every component selected."""
    feats = []
    for pdf in range(model.num_pdfs):
        gaussians = gaussians_of(model, pdf, speaker)
        weights = np.array([weight for _, weight, _, _ in gaussians])
        for count, (_, _, mean, cov) in zip(
            rng.multinomial(frames_per_pdf, weights / weights.sum()), gaussians, strict=True
        ):
            feats.append(mean + rng.normal(size=(count, len(mean))) @ np.linalg.cholesky(cov).T)
    batch = Batch.aligned(np.concatenate(feats), np.repeat(np.arange(model.num_pdfs), frames_per_pdf))
    return replace(batch, selection=np.tile(np.arange(len(model.loadings), dtype=np.int32), (len(batch), 1)))


def gather(model, *batches):
    stats = model.new_statistics()
    for batch in batches:
        model.accumulate(batch, stats)
    return stats


def through_file(model, path, binary=True):
    with write_tokens(path, binary) as writer:
        model.write(writer)
    with read_tokens(path) as reader:
        return type(model).read(reader)


def assert_never_falls(objectives):
    assert np.diff(objectives).min() > -1e-4, objectives
    assert objectives[-1] > objectives[0] + 0.01
