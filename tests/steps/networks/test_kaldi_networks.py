"""Kaldi's own networks as students and then as teachers, on the made-up experiment."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.special import softmax

from kaldi_subspace.io.objects import read_object
from kaldi_subspace.io.tables import read_table, write_table

SCRIPT = Path(__file__).resolve().parents[3] / "local/run_soft_targets.sh"
CMVN = "apply-cmvn --norm-vars=true --utt2spk=ark:data/utt2spk scp:data/cmvn.scp scp:data/feats.scp ark:-"
IVECTORS = "--online-ivectors=scp:ivectors/ivector_online.scp --online-ivector-period=10"

# The student's options, its decoding script's options, the teacher's, and the log-likelihoods as Kaldi decodes them.
TOOLKITS = {
    "nnet1": (
        "--hid-layers 1 --hid-dim 16 --splice 1 --delta-opts --delta-order=1 --copy-feats false --learn-rate 0.02 "
        "--scheduler-opts '--max-iters 4' --train-tool-opts --minibatch-size=16",
        "",
        [],
        "add-deltas --delta-order=1 ark:- ark:- | nnet-forward --feature-transform=exp/final.feature_transform "
        "--no-softmax=true --class-frame-counts=exp/ali_train_pdf.counts exp/final.nnet ark:- ark:loglikes",
    ),
    "nnet3": (
        "--num-layers 2 --hidden-dim 32 --nj 2 --online-ivector-dir ivectors --trainer.num-epochs 1 "
        "--trainer.optimization.minibatch-size 8 --trainer.optimization.initial-effective-lrate 0.02 "
        "--trainer.optimization.final-effective-lrate 0.01",
        "--online-ivector-dir ivectors --skip-diagnostics true",
        ["--online-ivector-dir=ivectors"],
        f"nnet3-compute --use-priors=true {IVECTORS} exp/final.mdl ark:- ark:loglikes",
    ),
}


@pytest.fixture
def recipe(kaldi, toy, monkeypatch):
    """Kaldi's scripts, CMVN statistics, i-vectors, and targets with 0.9 on the aligned pdf."""
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("LC_ALL", "C")
    for name in ("steps", "utils"):
        Path(name).symlink_to(Path(os.environ["KALDI_ROOT"], "egs/wsj/s5", name))
    kaldi("compute-cmvn-stats --spk2utt=ark:data/spk2utt scp:data/feats.scp ark,scp:data/cmvn.ark,data/cmvn.scp")
    kaldi("touch path.sh; mkdir ivectors; echo 10 >ivectors/ivector_period; cp lang/phones.txt graph")
    rng = np.random.default_rng(0)
    with write_table("ark,scp:ivectors/ivectors.ark,ivectors/ivector_online.scp") as writer:
        for utt, pdfs in toy.pdfs.items():
            writer[utt] = rng.normal(0, 0.1, (-(-len(pdfs) // 10), 2)).astype(np.float32)
    toy.write_targets(0.9 * np.eye(8) + 0.1 * np.roll(np.eye(8), 1, axis=1))


@pytest.mark.parametrize("toolkit", TOOLKITS)
def test_kaldi_trains_on_our_targets_decodes_and_teaches(toolkit, recipe, kaldi, cli):
    training, decoding, teaching, scoring = TOOLKITS[toolkit]
    kaldi(f"'{SCRIPT}' --student {toolkit} --cmvn-opts --norm-vars=true {training} data lang ali targets exp")
    decoder = f"steps/{toolkit.rstrip('1')}/decode.sh --nj 1 --acwt 1 --skip-scoring true"
    kaldi(f"{decoder} {decoding} graph data exp/decode")
    assert float(cli("score", "--acwt=1", "data", "graph", "exp/decode").out.split()[1]) < 15

    cli("prepare-targets", "--method=plain", "--precision=5", *teaching, "data", "ali", "exp", "taught")
    kaldi(f"{CMVN} | {scoring}")
    taught, log_counts = dict(read_table("scp:taught/targets.scp", "posterior")), np.log(read_object("targets/counts"))
    assert len(taught) == 20
    for utt, loglikes in read_table("ark:loglikes"):
        np.testing.assert_allclose(
            taught[utt].to_sparse(8).toarray(), softmax(loglikes + log_counts, axis=1), atol=1e-4
        )
