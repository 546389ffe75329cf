"""What holds for every family on the shared engine."""

from dataclasses import fields, replace
from functools import partial

import numpy as np
import pytest
from scipy.special import softmax

from kaldi_subspace import InputError
from kaldi_subspace.io.tokens import read_tokens
from tests.models import planted

FAMILIES = {
    "mfa": planted.random_mfa,
    "sgmm": planted.random_sgmm,
    "plda": planted.random_plda,
    "tied-plda": partial(planted.random_plda, tied=True),
}


@pytest.fixture(params=FAMILIES)
def make(request):
    return FAMILIES[request.param]


@pytest.mark.parametrize("seed, dim, frames", [(0, 6, 2), (1, 17, 300), (2, 40, 33)])
def test_likelihoods_equal_the_dense_formula(make, seed, dim, frames):
    rng = np.random.default_rng(seed)
    model = make(rng, dim=dim)
    feats = rng.permutation(planted.sample(model, rng, 50).feats)[:frames]
    np.testing.assert_allclose(model.score(feats), planted.direct_loglikes(model, feats), atol=1e-3, rtol=1e-5)


def test_models_that_span_several_tiles(make):
    rng = np.random.default_rng(3)
    model = make(rng, num_pdfs=700, count=3)
    feats = rng.normal(size=(70, model.dim)).astype(np.float32)
    scores = model.score(feats)
    for pdf in (0, 255, 256, 511, 512, 699):
        expected = np.logaddexp.reduce(planted.direct_terms(model, pdf, feats))
        np.testing.assert_allclose(scores[:, pdf], expected, atol=1e-3, rtol=1e-5)


def test_statistics_equal_direct_sums_of_weighted_posteriors(make):
    rng = np.random.default_rng(4)
    model = make(rng)
    batch = planted.sample(model, rng, 40)
    batch = replace(batch, pdfs=rng.permutation(batch.pdfs), weights=rng.random(len(batch)).astype(np.float32))
    stats, centres = planted.gather(model, batch), model.components.centres
    moments, loglike = np.zeros((len(centres), model.dim + 1, model.dim + 1)), 0.0
    for pdf in range(model.num_pdfs):
        own = batch.rows(batch.pdfs == pdf)
        terms = planted.direct_terms(model, pdf, own.feats)
        loglike += np.logaddexp.reduce(terms) @ own.weights
        for (i, *_), gamma in zip(planted.gaussians_of(model, pdf), softmax(terms, 0) * own.weights, strict=True):
            extended = np.column_stack([own.feats - centres[i], np.ones(len(own))])
            moments[i] += extended.T * gamma @ extended
    assert stats.frames == pytest.approx(batch.weights.sum())
    assert stats.loglike == pytest.approx(loglike, rel=1e-5)
    np.testing.assert_allclose(stats.moments[:, :, : model.dim + 1], moments, atol=2e-4 * moments.max())
    np.testing.assert_allclose(stats.counts.sum(axis=0), moments[:, -1, -1], atol=0.01)


def test_statistics_of_parts_add_up_to_the_whole(make):
    rng = np.random.default_rng(5)
    model = make(rng)
    batch = planted.sample(model, rng, 40)
    whole = planted.gather(model, batch)
    parts = planted.gather(model, batch.rows(slice(101))) + planted.gather(model, batch.rows(slice(101, None)))
    for field in fields(whole):
        np.testing.assert_allclose(getattr(parts, field.name), getattr(whole, field.name), rtol=1e-4, atol=1e-2)


@pytest.mark.parametrize("binary", [True, False])
def test_a_file_gives_the_same_scores(make, binary, tmp_path):
    rng = np.random.default_rng(6)
    model = make(rng)
    feats = planted.sample(model, rng, 5).feats
    read = planted.through_file(model, tmp_path / "model", binary)
    np.testing.assert_allclose(read.score(feats), model.score(feats), rtol=1e-4)
    assert read.describe() == model.describe()


def test_a_cut_file_is_refused(make, tmp_path):
    model, path = make(np.random.default_rng(7)), tmp_path / "model"
    planted.through_file(model, path)
    whole = path.read_bytes()
    for length in range(3, len(whole) - 2, 97):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="model"), read_tokens(path) as reader:
            type(model).read(reader)


@pytest.mark.parametrize("family", ["mfa", "plda", "tied-plda"])
def test_a_newer_format_is_refused(family, tmp_path):
    model, path = FAMILIES[family](np.random.default_rng(8)), tmp_path / "model"
    planted.through_file(model, path, binary=False)
    path.write_text(path.read_text().replace("<Version> 1", "<Version> 2"))
    with pytest.raises(InputError, match="version 2"), read_tokens(path) as reader:
        type(model).read(reader)
