"""`--realign-iters` of `train-nnet` and `train-smbr`, from alignments whose boundaries are wrong."""

import json
from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace import load_model, read_object, read_table
from kaldi_subspace.hmm.lattice_posteriors import smbr_posteriors
from kaldi_subspace.hmm.rescoring import rescore
from kaldi_subspace.nnet.training import Trainer
from kaldi_subspace.steps.alignments import AlignmentDir
from tests.transcribed import hide_kaldi, write_lexicon

HELD_OUT = "s2"


@pytest.fixture
def right(toy, monkeypatch):
    """Gives every state as many frames. Returns the share of true pdfs in a directory."""
    hide_kaldi(monkeypatch)
    write_lexicon(Path("lang"))
    truth = dict(toy.pdfs)
    for utt, pdfs in truth.items():
        states = pdfs[np.diff(pdfs, prepend=-1) != 0]
        toy.pdfs[utt] = states[np.arange(len(pdfs)) * len(states) // len(pdfs)]
    toy.write_alignments(truth)
    return lambda path: np.concatenate([truth[utt] == pdfs for utt, pdfs in AlignmentDir(path).pdf_ids()]).mean()


@pytest.fixture
def trainers(toy, right, cli):
    def smbr(out, *options, check=True):
        if not Path("net").exists():
            toy.train("net")
            cli("make-denlats", "data", "lang", "net", "lats")
        usual = "--batch-size=100", "--learning-rate=0.005", "--num-epochs=3"
        return cli("train-smbr", *usual, *options, "data", "lang", "net", "lats", out, check=check)

    return {"nnet": toy.train, "smbr": smbr}


def held_out_accuracies(directory):
    return [epoch["held_out_accuracy"] for epoch in json.loads(Path(directory, "epochs.json").read_text())]


def loglikes_and_posteriors(cli, directory):
    cli("dump-features", directory, "data", "ark:feats.ark")
    model = load_model(directory)
    return {
        utt: (model.loglikes(feats), model.log_posteriors(feats))
        for utt, feats in read_table(Path("feats.ark"))
        if utt.startswith(HELD_OUT)
    }


@pytest.mark.parametrize("buffer", [100, 100_000])
def test_a_network_learns_its_new_alignments_and_their_priors(toy, right, cli, buffer):
    toy.train("fixed", "--num-epochs=6")
    log = toy.train("out", "--num-epochs=6", "--realign-iters=2,4", f"--buffer-frames={buffer}").err
    assert log.count("realigned 20 utterances") == 2
    assert right("fixed") == right("ali") < 0.8 and right("out") > right("ali") + 0.1
    pdfs, scores = dict(AlignmentDir("out").pdf_ids()), loglikes_and_posteriors(cli, "out")
    hits = np.concatenate([posteriors.argmax(1) == pdfs[utt] for utt, (_, posteriors) in scores.items()])
    assert hits.mean() == pytest.approx(max(held_out_accuracies("out")[4:]))
    assert hits.mean() > max(held_out_accuracies("fixed")) + 0.1
    counts = np.bincount(np.concatenate([own for utt, own in pdfs.items() if utt not in scores])) + 0.5
    np.testing.assert_allclose(read_object("out/counts"), counts)
    loglikes, posteriors = scores[f"{HELD_OUT}-0"]
    np.testing.assert_allclose((posteriors - loglikes)[0], np.log(counts / counts.sum()), atol=1e-4)


def test_smbr_counts_errors_against_the_new_alignments(trainers, right, cli):
    trainers["smbr"]("out", "--realign-iters=2")
    assert right("out") > right("net") + 0.1
    transitions, alignments = load_model("out").transitions, dict(AlignmentDir("out").transition_ids())
    scores, lattices = loglikes_and_posteriors(cli, "out"), dict(read_table(Path("lats/lat.1.gz"), "lattice"))
    rescored = {utt: rescore(lattices[utt], transitions, loglikes) for utt, (loglikes, _) in scores.items()}
    expected = sum(smbr_posteriors(rescored[utt], transitions, alignments[utt], [4], 0.1, 1, True)[1] for utt in scores)
    frames = sum(len(alignments[utt]) for utt in scores)
    assert held_out_accuracies("out")[2] == pytest.approx(expected / frames, abs=1e-4)


def test_an_epoch_on_outdated_alignments_is_not_kept(toy, right, monkeypatch):
    monkeypatch.setattr(Trainer, "evaluate", lambda self, *_: {"held_out_accuracy": 1 - 0.1 * len(self.history)})
    assert "kept epoch 1" in toy.train("fixed", "--num-epochs=4").err
    assert "kept epoch 3" in toy.train("out", "--num-epochs=4", "--realign-iters=2").err


@pytest.mark.parametrize("trainer", ["nnet", "smbr"])
@pytest.mark.parametrize(("stop_after", "realignments_left"), [(1, 1), (2, 0)])
def test_a_stopped_run_goes_on_with_the_new_alignments(trainers, monkeypatch, trainer, stop_after, realignments_left):
    train, run_epoch = trainers[trainer], Trainer.run_epoch
    train("whole", "--realign-iters=1,2")

    def stop(self, *batches):
        if len(self.history) == stop_after:
            raise KeyboardInterrupt
        return run_epoch(self, *batches)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "run_epoch", stop)
        for out in ("out", "in_the_midst", "changed"):
            assert train(out, "--realign-iters=1,2", check=False).status == 130
    assert train("out", "--realign-iters=1,2").err.count("realigned 20") == realignments_left
    next(Path("in_the_midst").glob(f"checkpoint_alignments/*/ali.{stop_after}.gz")).unlink()
    assert "going on" in train("in_the_midst", "--realign-iters=1,2").err
    for out in ("out", "in_the_midst"):
        assert Path(out, "final.mdl").read_bytes() == Path("whole/final.mdl").read_bytes()
        assert not list(Path(out).glob("checkpoint*"))
    log = train("changed", "--realign-iters=1,2", "--realign-acwt=0.2").err
    assert "starting afresh" in log and log.count("realigned 20") == 2


def test_failures_and_refusals(toy, right):
    Path("data/text").write_text("".join(Path("data/text").read_text().splitlines(True)[1:]))
    assert "s0-0 keeps its given alignment: it has no transcript" in toy.train("out", "--realign-iters=2").err
    np.testing.assert_array_equal(dict(AlignmentDir("out").pdf_ids())["s0-0"], toy.pdfs["s0-0"])
    assert "3 epochs allow only 1 to 2" in toy.train("out", "--realign-iters=3", check=False).error
    toy.write_targets(np.eye(8))
    assert "targets of --targets" in toy.train("out", "--realign-iters=1", "--targets=targets", check=False).error
    assert "targets of --utt-map" in toy.train("out", "--realign-iters=1", "--utt-map=map", check=False).error
