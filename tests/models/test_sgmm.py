import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import subspace_angles

from kaldi_subspace import load_model, write_table
from kaldi_subspace.models.base import MixtureModel
from kaldi_subspace.models.sgmm import estimate
from kaldi_subspace.models.sgmm.options import SgmmOptions, StateOptions
from kaldi_subspace.models.sgmm.update import grow_subspace, initial_sgmm, update_sgmm, update_states
from kaldi_subspace.steps.model_files import save_model
from tests.hmm.toy import toy_transitions
from tests.models import planted

UNSMOOTHED = StateOptions(vector_smoothing=0, weight_smoothing=0, cov_smoothing=0)


def train(model, batches, options, states, phn_dim):
    objectives = []
    for iteration in range(states.num_iters):
        stats = planted.gather(model, *batches)
        objectives.append(stats.loglike / stats.frames)
        sizes = {"phn_dim": phn_dim, "num_substates": model.num_pdfs, "num_speakers": len(batches)}
        model = update_sgmm(model, stats, iteration, options, states, **sizes)
    return model, objectives


def test_em_recovers_a_planted_subspace():
    rng = np.random.default_rng(0)
    truth = planted.random_sgmm(rng, num_pdfs=40, count=3, width=3, pdfs_per_group=1, most=1)
    batch, options = planted.sample(truth, rng, 3000), SgmmOptions(map_tau=0)
    start = initial_sgmm(truth.ubm, np.arange(40), np.arange(40) // 4, 3, options)
    model, objectives = train(start, [batch], options, replace(UNSMOOTHED, num_iters=25), 3)
    planted.assert_never_falls(objectives)
    assert objectives[-1] > planted.gather(truth, batch).loglike / len(batch) - 0.05
    for ours, theirs in zip(model.loadings, truth.loadings, strict=True):
        assert np.degrees(subspace_angles(ours, theirs)).max() < 5


def test_each_estimator_alone_raises_the_likelihood():
    rng = np.random.default_rng(6)
    batch = planted.sample(planted.random_sgmm(np.random.default_rng(7)), rng, 200)
    model = planted.random_sgmm(np.random.default_rng(7))
    model = replace(model, loadings=0.8 * model.loadings, weight_loadings=-model.weight_loadings)
    stats = planted.gather(model, batch)
    vectors = model.substates.vectors
    for change in (
        {"substates": replace(model.substates, vectors=estimate.estimate_vectors(model, stats, 0))},
        {"loadings": estimate.estimate_loadings(model, stats, model.loadings, 0)},
        {"weight_loadings": estimate.estimate_weight_loadings(model.weight_loadings, vectors, stats, 0)},
        {"precisions": estimate.estimate_precisions(model, stats, 0)},
    ):
        assert planted.gather(replace(model, **change), batch).loglike > stats.loglike + 10, list(change)


def test_growing_the_subspace_changes_no_likelihood():
    rng = np.random.default_rng(1)
    model = planted.random_sgmm(rng)
    feats, grown = planted.sample(model, rng, 5).feats, grow_subspace(model, 12)
    assert grown.loadings.shape == (5, 6, 12) and np.abs(grown.loadings).any(axis=1).all()
    np.testing.assert_allclose(grown.score(feats), model.score(feats), rtol=1e-5)


def test_speaker_scores_equal_the_dense_formula():
    rng = np.random.default_rng(2)
    model, speaker = planted.random_sgmm(rng, speaker_dim=2), np.array([1.0, -2.0])
    feats = planted.sample(model, rng, 5, speaker).feats
    expected = planted.direct_loglikes(model, feats, speaker)
    np.testing.assert_allclose(model.for_speaker(speaker).score(feats), expected, atol=1e-3)


def speaker_batches(model, vectors, rng, frames):
    batches = [planted.sample(model, rng, frames, vector) for vector in vectors]
    return [replace(batch, speakers=batch.speakers + number) for number, batch in enumerate(batches)]


def test_planted_speaker_vectors_are_recovered():
    rng = np.random.default_rng(3)
    truth, vectors = planted.random_sgmm(rng, speaker_dim=2), rng.normal(size=(3, 2))
    batches = speaker_batches(truth, vectors, rng, 300)
    model = replace(truth, speaker_vectors=np.zeros((4, 2)))
    for _ in range(5):
        model = replace(
            model, speaker_vectors=estimate.estimate_speaker_vectors(model, planted.gather(model, *batches))
        )
    np.testing.assert_allclose(model.speaker_vectors, [*vectors, [0, 0]], atol=0.08)


def test_planted_speaker_projections_are_recovered():
    rng = np.random.default_rng(4)
    truth, vectors = planted.random_sgmm(rng, count=3, speaker_dim=2), rng.normal(size=(20, 2))
    batches = speaker_batches(truth, vectors, rng, 150)
    zeros = {name: np.zeros_like(getattr(truth, name)) for name in ("speaker_loadings", "speaker_weight_loadings")}
    model = replace(truth, speaker_vectors=vectors, **zeros)
    for _ in range(8):
        stats = planted.gather(model, *batches)
        model = replace(
            model,
            speaker_loadings=estimate.estimate_speaker_loadings(model, stats, 0),
            speaker_weight_loadings=estimate.estimate_speaker_weight_loadings(model, stats, 0),
        )
    np.testing.assert_allclose(model.speaker_loadings, truth.speaker_loadings, atol=0.08)
    error = model.speaker_weight_loadings - truth.speaker_weight_loadings
    assert np.abs(error - error.mean(axis=0)).max() < 0.05  # a softmax ignores a common term


def test_one_update_gains_what_sgmm2_est_gains(kaldi, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(5)
    truth = planted.random_sgmm(rng, num_pdfs=40)
    batch = planted.sample(truth, rng, 200)
    vectors = truth.substates.vectors + 0.2 * rng.normal(size=truth.substates.vectors.shape)
    model = replace(truth, substates=replace(truth.substates, vectors=vectors), loadings=0.9 * truth.loadings)
    save_model(MixtureModel(toy_transitions(20), model), tmp_path / "0.mdl")
    with write_table("ark:feats") as feats, write_table("ark:ali") as ali:
        feats["utt"], ali["utt"] = batch.feats, 2 * batch.pdfs + 1
    (tmp_path / "gselect").write_text("utt " + "0 1 2 3 4 ; " * len(batch) + "\n")
    kaldi(
        "ali-to-post ark:ali ark:- | sgmm2-acc-stats --rand-prune=0 --update-flags=vMwSc --gselect=ark:gselect "
        "0.mdl ark:feats ark:- acc && sgmm2-est --update-flags=vMwSc 0.mdl acc 1.mdl"
    )
    stats = planted.gather(model, batch)
    loadings = estimate.estimate_loadings(model, stats, model.loadings, tau=0)
    ours = replace(update_states(model, stats, UNSMOOTHED), loadings=loadings)
    gains = [planted.gather(new, batch).loglike - stats.loglike for new in (ours, load_model("1.mdl").density)]
    assert gains[0] == pytest.approx(gains[1], rel=0.002)
    assert re.search(rb"HMM states\s+40", kaldi("sgmm2-info 0.mdl"))
