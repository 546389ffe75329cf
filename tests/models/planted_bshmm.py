"""Random BSHMMs, data drawn from them, and their densities by the slow, direct formula."""

import numpy as np
from scipy.stats import multivariate_normal

from kaldi_subspace.models.bshmm.bases import Bases
from kaldi_subspace.models.bshmm.model import Bshmm
from kaldi_subspace.models.linalg import normalised_segments, offsets_of
from kaldi_subspace.models.statistics import Batch


def bases_of(loadings, noise):
    """From a list of [N, D] loadings."""
    sizes = np.array([len(part) for part in loadings])
    return Bases.build(sizes, noise.shape[1], lambda own, rows: (np.concatenate(loadings)[rows], noise[own]))


def random_bshmm(rng, num_pdfs=7, dim=6, most=3, sizes=(0, 1, 2, 3), spread=3.0):
    offsets = offsets_of(rng.integers(1, most + 1, num_pdfs))
    shape = offsets[-1], dim
    loadings = [rng.normal(size=(size, dim)) for size in rng.choice(sizes, shape[0])]
    weights = normalised_segments(rng.random(shape[0]) + 0.5, offsets)
    means = spread * rng.normal(size=shape)
    return Bshmm(offsets, weights, means, bases_of(loadings, 0.3 + rng.random(shape)), zero_means=spread == 0)


def covariance(model, gaussian):
    """Equation 7."""
    rows = slice(*model.bases.offsets[gaussian : gaussian + 2])
    basis, precisions = model.bases.vectors[rows].T, model.bases.precisions[rows]
    return basis @ np.diag(1 / precisions) @ basis.T + np.diag(model.bases.noise[gaussian])


def direct_terms(model, pdf, feats):
    """[Gaussians, T]"""
    own = range(*model.offsets[pdf : pdf + 2])
    densities = [multivariate_normal(model.means[g], covariance(model, g)).logpdf(feats) for g in own]
    return np.log(model.weights[own])[:, None] + np.reshape(densities, (len(own), -1))


def sample(model, rng, frames_per_pdf):
    feats = []
    for pdf in range(model.num_pdfs):
        own = range(*model.offsets[pdf : pdf + 2])
        for g, count in zip(own, rng.multinomial(frames_per_pdf, model.weights[own]), strict=True):
            feats.append(rng.multivariate_normal(model.means[g], covariance(model, g), count))
    return Batch.aligned(np.concatenate(feats), np.repeat(np.arange(model.num_pdfs), frames_per_pdf))
