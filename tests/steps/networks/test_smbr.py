"""sMBR: its gradient, and the stage."""

import json
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch

from kaldi_subspace import load_model, read_table
from kaldi_subspace.hmm.lattice_posteriors import smbr_posteriors
from kaldi_subspace.hmm.rescoring import rescore
from kaldi_subspace.hmm.trellis import as_trellis
from kaldi_subspace.nnet.model import NnetModel
from kaldi_subspace.nnet.networks import Network
from kaldi_subspace.nnet.options import NetworkOptions
from kaldi_subspace.nnet.sequence import Smbr, Utterance, utterance_logits
from kaldi_subspace.nnet.training import Trainer
from kaldi_subspace.steps.alignments import AlignmentDir
from tests.conftest import REPOSITORY
from tests.experiment import write_entries
from tests.hmm.toy import lattice_paths, random_lattice, toy_transitions
from tests.transcribed import hide_kaldi, write_lexicon

SMBR = ("train-smbr", "--batch-size=100", "--learning-rate=0.01", "--num-epochs=3", "--model-dir=net")
INPUTS = ("data", "lang", "ali", "lats")


@pytest.mark.parametrize("kind", ["dnn", "tdnn", "blstm"])
def test_the_gradient_is_that_of_the_expected_errors_over_all_paths(kind):
    torch.manual_seed(0)
    rng, transitions = np.random.default_rng(1), toy_transitions(2, 2)
    network = Network(NetworkOptions(kind, 2, 6, splice=1, chunk_width=2, chunk_context=1), 3, 4).double()
    lattice, log_priors = random_lattice(rng), rng.normal(size=4)
    utterance = Utterance(rng.normal(size=(5, 3)), rng.integers(1, 9, 5), as_trellis(lattice))
    _, ids, graph_costs, _ = map(list, zip(*lattice_paths(lattice), strict=True))
    pdfs = transitions.pdf_of[np.array(ids)]
    errors = (pdfs != transitions.pdf_of[utterance.alignment]).sum(axis=1)

    def expected_errors():
        loglikes = utterance_logits(network, utterance.feats).log_softmax(1).detach().numpy() - log_priors
        weights = np.exp(0.7 * loglikes[np.arange(5), pdfs].sum(axis=1) - graph_costs)
        return weights @ errors / weights.sum()

    loss = Smbr(transitions, log_priors, [], 0.7, True)(network, [utterance])
    assert loss.total.item() == pytest.approx(expected_errors(), abs=1e-5)
    loss.total.backward()
    for parameter in network.parameters():
        direction, ends = torch.randn_like(parameter), []
        for step in (1e-6, -2e-6):
            parameter.data += step * direction
            ends.append(expected_errors())
        parameter.data += 1e-6 * direction
        assert (parameter.grad * direction).sum().item() == pytest.approx(
            (ends[0] - ends[1]) / 2e-6, rel=1e-3, abs=1e-6
        )
    assert network.output.weight.grad.abs().max() > 1e-3

    model, feats = NnetModel(transitions, network.float(), np.ones(4)), utterance.feats.astype(np.float32)
    np.testing.assert_allclose(
        utterance_logits(network, feats).log_softmax(1).detach(), model.log_posteriors(feats), atol=1e-5
    )


@pytest.fixture
def weak(toy, cli, monkeypatch):
    """A barely trained network, `net`, and its lattices."""
    hide_kaldi(monkeypatch)
    write_lexicon(Path("lang"))
    toy.train("net", "--num-epochs=1", "--learning-rate=0.005")
    cli("make-denlats", "data", "lang", "net", "lats")
    return toy


def accuracy(cli, directory):
    """By the log-likelihoods that decoding would use."""
    cli("dump-features", directory, "data", "ark:feats.ark")
    model, feats, right = load_model(directory), dict(read_table(Path("feats.ark"))), 0
    alignments = dict(AlignmentDir("ali").transition_ids())
    for utt, lattice in read_table(Path("lats/lat.1.gz"), "lattice"):
        if utt.startswith("s2"):  # held out
            rescored = rescore(lattice, model.transitions, model.loglikes(feats[utt]))
            right += smbr_posteriors(rescored, model.transitions, alignments[utt], [4], 0.1, 1, True)[1]
    return right / sum(len(ids) for utt, ids in alignments.items() if utt.startswith("s2"))


def test_accuracy_rises_and_a_stopped_run_goes_on(weak, cli, monkeypatch):
    log, before = cli(*SMBR, *INPUTS, "whole").err, accuracy(cli, "net")
    assert float(log.split("before training: held-out accuracy ")[1][:6]) == pytest.approx(before, abs=2e-4)
    assert "no epoch beats" not in log
    reported = max(epoch["held_out_accuracy"] for epoch in json.loads(Path("whole/epochs.json").read_text()))
    assert reported == pytest.approx(accuracy(cli, "whole"), abs=1e-4) and reported > before + 0.02
    run_epoch = Trainer.run_epoch

    def stop(self, *batches):
        if len(self.history) == 2:
            raise KeyboardInterrupt
        return run_epoch(self, *batches)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "run_epoch", stop)
        assert cli(*SMBR, *INPUTS, "out", check=False).status == 130
    assert "going on after epoch 2" in cli(*SMBR, *INPUTS, "out").err
    assert Path("out/final.mdl").read_bytes() == Path("whole/final.mdl").read_bytes()
    cli("prepare-targets", "--method=plain", "data", "ali", "out", "targets")


def test_bad_input(weak, cli):
    def error(*options, inputs=INPUTS):
        return cli(*SMBR, *options, *inputs, "out", check=False).error

    assert "not one of our networks" in error("--model-dir=ali")
    assert "diverged" in error("--learning-rate=1e30")
    assert "no epoch beats net" in cli(*SMBR, "--learning-rate=1e-20", "--num-epochs=1", *INPUTS, "same").err
    shutil.copytree("ali", "other")
    weak.write_model("other", num_states=3)
    assert "another tree (12 pdfs" in error(inputs=("data", "lang", "other", "lats"))
    lattices = dict(read_table(Path("lats/lat.1.gz"), "lattice"))
    del lattices["s0-0"]
    write_entries(Path("lats/lat.1.gz"), lattices, "lattice")
    assert "only 19 of 20" in error("--max-skipped=0")
    assert "skipping s0-0: it has no lattice" in cli(*SMBR, *INPUTS, "out").err
    longest = max(weak.pdfs, key=lambda utt: len(weak.pdfs[utt]))
    write_entries(Path("lats/lat.1.gz"), dict.fromkeys(lattices, lattices[longest]), "lattice")
    assert f"the lattice has {len(weak.pdfs[longest])} frames, but the utterance has" in error()


def test_the_stage_redoes_only_what_has_changed(tmp_path):
    """With a program in place of ours that records its calls."""
    for name in ("data/feats.scp", "graph/HCLG.fst", "bin/kaldi-subspace"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).touch(0o755)
    (tmp_path / "path.sh").write_text("PATH=$PWD/bin:$PATH\n")
    (tmp_path / "bin/kaldi-subspace").write_text(
        '#!/bin/bash\necho "CALL $1"; mkdir -p "${*: -1}"; touch "${*: -1}"/{final.mdl,0.trans_mdl}\n'
    )

    def calls(*options):
        command = [REPOSITORY / "local/run_smbr.sh", *options, "data", "lang", "net", "graph", "data", "exp/a b"]
        lines = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout.splitlines()
        return [line[5:] for line in lines if line.startswith("CALL")]

    assert calls() == ["align", "make-denlats", "train-smbr", "decode"]
    assert calls() == []
    assert calls("--num-epochs", "1") == ["train-smbr", "decode"]
    assert calls("--num-epochs", "1", "--denlat-opts", "--beam 9") == ["make-denlats", "train-smbr", "decode"]
