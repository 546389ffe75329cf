"""Combination by log-likelihoods and by lattices."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace import InputError, load_model, read_table
from kaldi_subspace.hmm.best_path import best_path
from kaldi_subspace.models.base import AcousticModel
from kaldi_subspace.steps.combining.model import Combination
from tests.experiment import make_experiment, write_entries
from tests.hmm.toy import make_lattice, toy_transitions

DECODE = ("decode", "--decoder=builtin", "--acwt=0.2", "--skip-scoring=true")


def write_transforms(directory, speakers, scale):
    Path(directory).mkdir(exist_ok=True)
    write_entries(Path(directory, "trans.1"), dict.fromkeys(speakers, scale * np.eye(9, 10, dtype=np.float32)))


def loglikes(cli, model, *transforms, vectors=()):
    cli("dump-features", *transforms, model, "test", "ark:feats.ark")
    cli("compute-loglikes", *vectors, model, "ark:feats.ark", "ark:loglikes.ark")
    return dict(read_table(Path("loglikes.ark")))


def check_costs(decode_dir, weights, tables):
    for utt, lattice in read_table(Path(decode_dir, "lat.1.gz"), "lattice"):
        path = best_path(lattice, 0.2)
        picked = [table[utt][np.arange(len(path.alignment)), (path.alignment - 1) // 2].sum() for table in tables]
        assert -path.acoustic_cost == pytest.approx(np.dot(weights, picked), rel=1e-4)


def test_each_member_scores_its_own_features(recipe, cli):
    cli("train-plda", "--num-gauss=4", "--num-iters=2", "--splice=2", "train", "lang", "ali", "plda")
    write_transforms("ali", ["s1", "s2", "s3", "s4"], 1.1)
    write_transforms("fmllr", ["t1", "t2"], 0.9)
    cli("combine-models", "--weights=0.7,0.2", "ali", "plda", "both")
    assert "give --transform-dir" in cli(*DECODE, "graph", "test", "both/decode", check=False).error
    cli(*DECODE, "--transform-dir=fmllr", "graph", "test", "both/decode")
    check_costs("both/decode", [0.7, 0.2], [loglikes(cli, "ali", "--transform-dir=fmllr"), loglikes(cli, "plda")])
    assert "PLDA on 15 features, weight 0.2" in cli("info", "both").out
    assert "adapt each member alone" in cli(*DECODE, "--use-fmllr", "graph", "test", "both/d", check=False).error
    assert "is a combination" in cli("dump-features", "both", "test", "ark:-", check=False).error

    cli("align", "train", "lang", "both", "both_ali")
    assert load_model("both_ali").dim == 9 and Path("both_ali/trans.1").exists()
    assert "decoded 32" in cli("make-denlats", "train", "lang", "both", "lats").err
    cli("train-mfa", "--num-gauss=4", "--num-iters=2", "train", "lang", "both_ali", "both")
    assert not Path("both/member.1").exists()


def test_a_member_brings_its_own_adaptation(recipe, cli):
    cli("train-sgmm", "--num-gauss=4", "--num-iters=6", "--phn-dim=4", "--spk-dim=2", "train", "lang", "ali", "sgmm")
    cli("combine-models", "sgmm", "ali", "both")
    assert "needs a vector for speaker t1" in cli(*DECODE, "graph", "test", "both/decode", check=False).error
    cli(*DECODE, "--use-fmllr", "graph", "test", "sgmm/decode")
    assert "2 members" in cli(*DECODE, "--member-dirs=sgmm/decode", "graph", "test", "both/decode", check=False).error
    cli(*DECODE, "--member-dirs=sgmm/decode,none", "graph", "test", "both/decode")
    vectors = "--spk-vecs=ark:sgmm/decode/vecs.1", "--utt2spk=test/utt2spk"
    adapted = loglikes(cli, "sgmm", "--transform-dir=sgmm/decode", vectors=vectors)
    check_costs("both/decode", [0.5, 0.5], [adapted, loglikes(cli, "ali")])


def test_decode_takes_another_model_of_the_directory(recipe, cli):
    cli("train-mfa", "--num-gauss=4", "--num-iters=2", "train", "lang", "ali", "mfa")
    assert cli(*DECODE, "--iter=1", "graph", "test", "mfa/d", check=False).error.endswith("1.mdl: no such file")
    shutil.copy("ali/final.mdl", "mfa/1.mdl")
    cli(*DECODE, "--iter=1", "graph", "test", "mfa/d")
    check_costs("mfa/d", [1], [loglikes(cli, "ali")])


class Blocks(AcousticModel):
    """Its features are its log-likelihoods."""

    dim, describe, write = 8, None, None

    def __init__(self, size):
        self.transitions, self._size = toy_transitions(), size

    def loglike_blocks(self, feats):
        return (feats[start : start + self._size] for start in range(0, len(feats), self._size))


def test_blocks_of_different_lengths_are_matched():
    feats = np.random.default_rng(0).normal(size=(23, 16)).astype(np.float32)
    model = Combination(toy_transitions(), [Blocks(3), Blocks(7)], np.array([2, 0.5]))
    np.testing.assert_allclose(model.loglikes(feats), 2 * feats[:, :8] + 0.5 * feats[:, 8:], 1e-6)
    assert model.loglikes(feats[:0]).shape == (0, 8)


def test_what_cannot_be_combined_is_refused(recipe, cli):
    def error(*arguments):
        return cli("combine-models", *arguments, check=False).error

    other = make_experiment(Path("other"), num_phones=5)
    assert "another tree (10 pdfs, 20 transition-ids) than ali/final.mdl (8 pdfs" in error("ali", other.ali, "both")
    shutil.copytree("ali", "swapped")
    Path("swapped/tree").write_text(Path("ali/tree").read_text().replace("CE 0 CE 1", "CE 1 CE 0"))
    assert "another tree" in error("ali", "swapped", "both")
    assert "has 1 values, but there are 2" in error("--weights=1", "ali", "ali", "both")
    assert "positive" in error("--weights=1,nan", "ali", "ali", "both")
    assert "holds a model" in error("ali", "ali", "swapped")
    assert "source the recipe" in cli("combine-lattices", "test", "graph", "a", "b", "out", check=False).error
    cli("combine-models", "ali", "ali", "both")
    assert "combination already" in error("both", "ali", "three")
    path = Path("both/final.mdl")
    path.write_bytes(path.read_bytes().replace(b"<Combination> <Version> \4\1", b"<Combination> <Version> \4\2"))
    with pytest.raises(InputError, match="format version 2"):
        load_model(path)


def write_votes(directory, votes, frames=1):
    """For each utterance, one word with these probabilities at acoustic scale 0.1."""
    Path(directory).mkdir(exist_ok=True)
    tail = [(state, state + 1, 1, 0, 0, 0) for state in range(1, frames)]
    lattices = {
        utt: make_lattice([(0, 1, 1, n, 0, 50 - 10 * np.log(p)) for n, p in enumerate(shares, 1)] + tail, {frames: 0})
        for utt, shares in votes.items()
    }
    write_entries(Path(directory, "lat.1.gz"), lattices, "lattice")


def test_lattices_are_combined_by_their_posteriors(kaldi, experiment, cli, monkeypatch):
    monkeypatch.chdir(experiment.root)
    Path("test/text").write_text("t1-0 p2\nt1-1 p3\n")
    write_votes("a's", {"t1-0": [0.55, 0.44, 0.01]})
    write_votes("b", {"t1-1": [0.1, 0.1, 0.8], "t1-0": [0.01, 0.44, 0.55]})

    def combine(*arguments, check=True):
        options = "--min-lmwt=10", "--max-lmwt=10", "--word-ins-penalty=0,0.5"
        return cli("combine-lattices", *options, "test", "graph", *arguments, "o u t", check=check)

    def best():
        return Path("o u t/scoring_kaldi/penalty_0.0/10.txt").read_text()

    outcome = combine("--nj=2", "a's", "b")
    assert outcome.out.startswith("%WER 0.00") and "a's: t1-1 has no lattice" in outcome.err
    combine("--weights=9,1", "a's", "b")
    assert best() == "t1-0 p1\nt1-1 p3\n"
    combine("--lmwt-factors=1,0.05", "a's", "b")
    assert best().startswith("t1-0 p3")
    combine("a's")
    assert best() == "t1-0 p1\n"
    write_votes("b", {"t1-0": [1.0]}, frames=3)
    assert "has 3 frames, but that of a's has 1" in combine("a's", "b", check=False).error
