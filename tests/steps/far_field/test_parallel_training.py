import json
from pathlib import Path

import pytest

from kaldi_subspace.nnet.training import Trainer

SMALL = (
    "--num-layers=1",
    "--hidden-dim=24",
    "--splice=1",
    "--num-epochs=3",
    "--batch-size=128",
    "--learning-rate=0.02",
)


@pytest.fixture
def train(cli):
    def run(data, exp_dir, *options, check=True):
        return cli("train-nnet", *SMALL, *options, data, "lang", "ali", exp_dir, check=check)

    return run


def model(exp_dir):
    return Path(exp_dir, "final.mdl").read_bytes()


def test_twins_that_are_the_same_speech_give_the_same_network(parallel, train):
    parallel.write()
    train("train", "close")
    train("far", "distant", parallel.map)
    assert model("close") == model("distant")


def test_the_trainer_cuts_as_map_targets_does(parallel, train, cli):
    parallel.write(noise=1, extra={"s1-0": 3, "s2-1": -4})
    assert "cut 2 of 32 utterances" in train("far", "direct", parallel.map, "--plain-feats").err
    cli("map-targets", parallel.map, "far", "ali", "mapped")
    train("mapped/data", "indirect", "--targets=mapped", "--plain-feats")
    assert model("direct") == model("indirect")


def test_a_held_out_speaker_is_held_out_in_every_room(parallel, train):
    parallel.write(prefixes=("a_", "b_"))
    train("far", "exp", parallel.map, "--num-epochs=1")
    assert Path("exp/held_out_speakers").read_text().split() == ["a_s1", "b_s1"]


@pytest.mark.parametrize("clean", ["train", "projected"])
def test_the_front_end_learns_the_clean_features_and_decodes(clean, parallel, train, cli):
    parallel.write(noise=1, extra={"s1-0": 3, "s2-1": -4})
    cli("fit-feature-subspaces", "--splice=1", "train", "ali", "subspaces.npz")
    cli("project-features", parallel.map, "subspaces.npz", "far", "ali", "projected")
    train("far", "exp", parallel.map, "--plain-feats", "--clean-feats", clean, "--alpha=0.5", "--num-epochs=6")
    last = json.loads(Path("exp/epochs.json").read_text())[-1]
    assert last["held_out_squared_error"] < 0.3  # of the clean features' variance
    assert last["held_out_loss"] == pytest.approx(last["held_out_squared_error"] + last["held_out_cross_entropy"] / 2)
    assert parallel.experiment.error_rate(cli, Path("exp")) < 10


@pytest.mark.parametrize("epochs", [1, 3])
def test_a_joint_run_that_stops_in_either_phase_ends_the_same(epochs, parallel, train, monkeypatch):
    parallel.write(noise=1)
    options = parallel.map, "--clean-feats=train", "--front-end-epochs=2"
    run_epoch, done = Trainer.run_epoch, []

    def counted(trainer, *batches):
        done.append(trainer)
        if len(done) == epochs + 1:
            raise KeyboardInterrupt
        return run_epoch(trainer, *batches)

    train("far", "whole", *options)
    monkeypatch.setattr(Trainer, "run_epoch", counted)
    assert train("far", "exp", *options, check=False).status == 130
    train("far", "exp", *options)
    assert model("exp") == model("whole") and len(done) == 2 + 3 + 1 and not list(Path("exp").glob("*checkpoint"))


def test_clean_features_that_do_not_fit_are_refused(parallel, train):
    def refusal(*options):
        return train("far", "exp", parallel.map, "--clean-feats=clean", *options, check=False).error

    parallel.write()
    parallel.write(extra={"s2-2": 9}, prefixes=("",), name="clean")
    assert "clean/feats.scp: s2-2 has" in (error := refusal()) and "the distant far_s2-2" in error
    assert "--front-end-layers is 0" in refusal("--front-end-layers=0")
    assert "--delta-order needs --plain-feats" in refusal("--delta-order=2")
    for name, rate in {"clean": 16000, "far": 8000}.items():
        Path(name, "sample_frequency").write_text(f"{rate}\n")
    assert "clean: its sample rate is 16000 Hz, but that of far is 8000 Hz" in refusal()
    Path("ali/trans.1").touch()
    assert "its speaker transforms are for the close-talk speech" in refusal()
    assert not Path("exp/final.mdl").exists()
