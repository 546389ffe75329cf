"""Best paths, pruning, posteriors and rescoring."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.best_path import best_path, prune
from kaldi_subspace.hmm.lattice_posteriors import arc_posteriors, pdf_posteriors, smbr_posteriors
from kaldi_subspace.hmm.rescoring import boost, rescore, rescore_sparsely
from kaldi_subspace.hmm.trellis import as_trellis
from kaldi_subspace.io.tables import read_table, write_table
from kaldi_subspace.steps.alignments import read_transitions
from tests.hmm.toy import lattice_paths, make_lattice, random_lattice, toy_transitions

TOY = toy_transitions(2, 2)
SILENCE = [1, 2, 3, 4, 5]  # of AN4


@pytest.fixture(params=range(8))
def rng(request):
    return np.random.default_rng(request.param)


@pytest.fixture
def tri3(golden):
    return read_transitions(golden / "models/tri3.transitions.mdl")


def dense(posterior, width):
    return posterior.to_sparse(width).toarray()


def test_conversion_keeps_every_path(rng):
    lattice = random_lattice(rng)
    compact = as_trellis(lattice).to_lattice()
    assert sorted(lattice_paths(compact)) == sorted(lattice_paths(lattice))
    assert sorted(lattice_paths(as_trellis(compact).to_lattice())) == sorted(lattice_paths(lattice))


def test_best_path_and_pruning_follow_the_enumerated_paths(rng):
    lattice = random_lattice(rng)
    paths = lattice_paths(lattice)
    words, ids, *costs = min(paths, key=lambda path: 2 * path[2] + 0.3 * path[3] + 1.5 * len(path[0]))
    found = best_path(lattice, 0.3, lm_scale=2, word_penalty=1.5)
    assert (tuple(found.words), tuple(found.alignment), list(found[2:])) == (words, ids, pytest.approx(costs))

    ranked = sorted(paths, key=lambda path: path[2] + 0.3 * path[3])
    assert lattice_paths(prune(lattice, 0.3, 0).to_lattice()) == ranked[:1]
    beam = ranked[2][2] - ranked[0][2] + 0.3 * (ranked[2][3] - ranked[0][3])
    assert set(ranked[:3]) <= set(lattice_paths(prune(lattice, 0.3, beam).to_lattice())) <= set(paths)


def test_posteriors_are_sums_over_the_enumerated_paths(rng):
    lattice = random_lattice(rng)
    paths = lattice_paths(lattice)
    scores = [-0.8 * path[2] - 0.3 * path[3] for path in paths]
    expected = np.zeros((5, 9))
    for path, probability in zip(paths, softmax(scores), strict=True):
        expected[np.arange(5), path[1]] += probability
    assert arc_posteriors(as_trellis(lattice), 0.3, 0.8)[1] == pytest.approx(logsumexp(scores))
    by_pdf = expected[:, 1:].reshape(5, 4, 2).sum(axis=2)
    np.testing.assert_allclose(dense(pdf_posteriors(lattice, TOY, 0.3, 0.8), 4), by_pdf, atol=1e-6)


def test_rescoring_and_boosting_change_each_path_as_defined(rng):
    lattice, loglikes, reference = random_lattice(rng), rng.normal(size=(5, 4)), rng.integers(1, 9, 5)
    asked = []

    def loglikes_at(frames, pdfs):
        asked.extend(zip(frames, pdfs, strict=True))
        return loglikes[frames, pdfs]

    rescored = rescore_sparsely(lattice, TOY, 5, loglikes_at)
    assert asked == sorted(set(asked))
    np.testing.assert_array_equal(rescored.acoustic_cost, rescore(lattice, TOY, loglikes).acoustic_cost)
    boosted = boost(rescored, TOY, reference, [1], 0.5, silence_error=0.25).to_lattice()
    for old, new in zip(lattice_paths(as_trellis(lattice).to_lattice()), lattice_paths(boosted), strict=True):
        phones = TOY.phone_of[list(old[1])]
        errors = np.where(phones == 1, 0.25, 1)[phones != TOY.phone_of[reference]].sum()
        acoustic = -loglikes[np.arange(5), TOY.pdf_of[list(old[1])]].sum()
        assert new[2:] == pytest.approx((old[2] - 0.5 * errors, acoustic), abs=1e-5)


def test_smbr_posteriors_are_the_gradient_of_the_expected_accuracy(rng):
    lattice, loglikes, reference = random_lattice(rng), rng.normal(size=(5, 4)), rng.integers(5, 9, 5)
    paths = lattice_paths(lattice)
    pdfs = TOY.pdf_of[[path[1] for path in paths]]

    def accuracy(loglikes):
        scores = 0.5 * loglikes[np.arange(5), pdfs].sum(axis=1) - [path[2] for path in paths]
        return softmax(scores) @ (pdfs == TOY.pdf_of[reference]).sum(axis=1)

    steps = 1e-5 * np.eye(20).reshape(20, 5, 4)
    gradient = np.reshape([accuracy(loglikes + step) - accuracy(loglikes - step) for step in steps], (5, 4)) / 2e-5
    posterior, expected = smbr_posteriors(rescore(lattice, TOY, loglikes), TOY, reference, [1], 0.5)
    assert expected == pytest.approx(accuracy(loglikes), abs=1e-6)
    np.testing.assert_allclose(0.5 * dense(posterior, 4), gradient, atol=1e-6)


@pytest.mark.parametrize("name", ["compact.ark", "compact.txt", "state-level.ark"])
def test_kaldis_best_paths_and_posteriors(golden, tri3, name):
    words, alignments = (dict(read_table(golden / f"lattices/best-{n}.txt", "int-vector")) for n in ("words", "ali"))
    plain = dict(read_table(golden / "tables/posterior.ark", "posterior"))
    boosted = dict(read_table(golden / "lattices/boosted-posterior.txt", "posterior"))
    lattices = dict(read_table(golden / "lattices" / name, "lattice"))
    compact = dict(read_table(golden / "lattices/compact.ark", "lattice"))
    assert lattices.keys() == words.keys()
    for utterance, lattice in lattices.items():
        path = best_path(lattice, 0.1)
        ties = [p[0] for p in lattice_paths(compact[utterance]) if p[2:] == pytest.approx(path[2:], rel=1e-6)]
        assert {tuple(path.words), tuple(words[utterance])} <= set(ties)  # homophones tie
        np.testing.assert_array_equal(path.alignment, alignments[utterance])
        for ours, theirs in ((lattice, plain), (boost(lattice, tri3, path.alignment, SILENCE, 0.1), boosted)):
            found = pdf_posteriors(ours, tri3, 0.1)
            np.testing.assert_allclose(dense(found, 704), dense(theirs[utterance], 704), atol=2e-4)


@pytest.mark.parametrize("one_silence_class", [False, True])
def test_kaldis_rescoring_and_smbr(golden, tri3, kaldi, tmp_path, monkeypatch, one_silence_class):
    monkeypatch.chdir(tmp_path)
    rng, model = np.random.default_rng(0), golden / "models/tri3.transitions.mdl"
    lattices = dict(read_table(golden / "lattices/compact.ark", "lattice"))
    alignments = dict(read_table(golden / "lattices/best-ali.txt", "int-vector"))
    loglikes = {utt: rng.normal(0, 3, (len(ali), 704)).astype(np.float32) for utt, ali in alignments.items()}
    with write_table("ark:loglikes.ark") as writer:
        for utterance in lattices:
            writer[utterance] = loglikes[utterance]
    kaldi(
        f"lattice-rescore-mapped {model} ark:{golden}/lattices/compact.ark ark:loglikes.ark ark:- | "
        f"lattice-to-smbr-post --acoustic-scale=0.1 --silence-phones=1:2:3:4:5 "
        f"--one-silence-class={str(one_silence_class).lower()} {model} ark:{golden}/lattices/best-ali.txt "
        f"ark:- ark:- | post-to-pdf-post {model} ark:- ark:smbr.ark"
    )
    expected = {utterance: dense(posterior, 704) for utterance, posterior in read_table("ark:smbr.ark", "posterior")}
    assert max(np.abs(values).max() for values in expected.values()) > 0.5
    for utterance, lattice in lattices.items():
        rescored = rescore(lattice, tri3, loglikes[utterance])
        found, _ = smbr_posteriors(rescored, tri3, alignments[utterance], SILENCE, 0.1, 1.0, one_silence_class)
        np.testing.assert_allclose(dense(found, 704), expected[utterance], atol=1e-3)


@pytest.mark.parametrize("lattice", [make_lattice([], {}, start=-1), make_lattice([(0, 1, 1, 1, 0, 0)], {})])
def test_an_empty_lattice_has_no_path_and_no_frames(lattice):
    assert best_path(lattice, 0.1) is None
    assert len(pdf_posteriors(lattice, TOY, 0.1)) == 0


@pytest.mark.parametrize(
    ("arcs", "cause"),
    [
        ([(0, 1, 1, 0, 0, 0), (1, 0, 1, 0, 0, 0)], "cycle"),
        ([(0, 1, 1, 0, 0, 0), (0, 1, 0, 0, 0, 0)], "differ in length"),
        ([(0, 1, 1, 0, np.nan, 0)], "NaN"),
        ([(0, 1, 9, 0, 0, 0)], "transition-id 9, but the model has only 8"),
        ([(0, 1, 0, 0, 0, 0)], "0 frames, but the utterance has 1"),
    ],
)
def test_bad_lattices_are_refused(arcs, cause):
    with pytest.raises(InputError, match=cause):
        rescore(make_lattice(arcs, {1: 0}), TOY, np.zeros((1, 4)))
