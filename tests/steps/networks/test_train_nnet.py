import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import csr_array

from kaldi_subspace.io.objects import read_object
from kaldi_subspace.io.tables import read_table, write_table
from kaldi_subspace.nnet.training import Trainer


def write_targets(toy, change=lambda utt, rows: rows, utts=None):
    with write_table("ark:targets.ark", "posterior") as writer:
        for utt in utts or toy.pdfs:
            writer[utt] = csr_array(change(utt, np.eye(8, dtype=np.float32)[toy.pdfs[utt]]))
    return "--targets=ark:targets.ark"


@pytest.mark.parametrize("kind", ["dnn", "tdnn", "lstm", "blstm"])
def test_every_kind_learns_and_decodes(kind, toy, cli):
    toy.train("exp", "--network-type", kind, "--num-epochs=6")
    assert json.loads(Path("exp/epochs.json").read_text())[-1]["held_out_accuracy"] > 0.85
    best = cli("decode", "--decoder=builtin", "--acwt=1", "graph", "data", "exp/decode").out
    assert float(best.split()[1]) < 5


def test_priors_count_the_training_speakers_only(toy):
    toy.train("exp", "--held-out=0.5")
    assert Path("exp/held_out_speakers").read_text() == "s1\ns3\n"
    trained_on = np.concatenate([pdfs for utt, pdfs in toy.pdfs.items() if utt[:2] in ("s0", "s2")])
    np.testing.assert_array_equal(read_object("exp/counts"), np.bincount(trained_on) + 0.5)


def test_posteriors_are_the_loglikes_times_the_priors(toy, cli):
    toy.train("exp", "--plain-feats")
    cli("compute-posteriors", "exp", "data", "ark:plain.ark")
    cli("compute-posteriors", "--apply-log", "exp/final.mdl", "scp:data/feats.scp", "ark:log.ark")
    plain, logs = dict(read_table("ark:plain.ark")), dict(read_table("ark:log.ark"))
    cli("compute-loglikes", "exp/final.mdl", "scp:data/feats.scp", "ark:loglikes.ark")
    counts, loglikes = read_object("exp/counts"), dict(read_table("ark:loglikes.ark"))
    for utt in toy.pdfs:
        np.testing.assert_allclose(plain[utt].sum(axis=1), 1, atol=1e-5)
        np.testing.assert_allclose(plain[utt], np.exp(logs[utt]), atol=1e-6)
        np.testing.assert_allclose(loglikes[utt], logs[utt] - np.log(counts / counts.sum()), atol=1e-5)


def test_one_hot_targets_in_any_order_give_the_hard_network(toy):
    toy.train("hard")
    toy.train("soft", write_targets(toy, utts=sorted(toy.pdfs, reverse=True)))
    toy.train("other", "--seed=1")
    hard, soft, other = (Path(name, "final.mdl").read_bytes() for name in ("hard", "soft", "other"))
    assert hard == soft != other


def interrupt(toy, monkeypatch, *options):
    run_epoch = Trainer.run_epoch

    def two_epochs(trainer, *batches):
        if len(trainer.history) == 2:
            raise KeyboardInterrupt
        return run_epoch(trainer, *batches)

    with monkeypatch.context() as patch:
        patch.setattr(Trainer, "run_epoch", two_epochs)
        assert toy.train("exp", *options, check=False).status == 130
    assert not Path("exp/final.mdl").exists()


def test_a_resumed_run_equals_an_unbroken_one(toy, monkeypatch):
    options = "--dropout=0.2", "--buffer-frames=300"
    toy.train("unbroken", *options)
    interrupt(toy, monkeypatch, *options)
    assert "going on after epoch 2" in toy.train("exp", *options).err
    assert Path("exp/final.mdl").read_bytes() == Path("unbroken/final.mdl").read_bytes()
    assert not Path("exp/checkpoint").exists()


def test_a_checkpoint_from_other_targets_is_not_resumed(toy, monkeypatch):
    interrupt(toy, monkeypatch)
    log = toy.train("exp", write_targets(toy, lambda utt, rows: rows[:, ::-1])).err
    assert "starting afresh" in log and "epoch 1 of 3" in log


def test_a_damaged_checkpoint_is_refused(toy, monkeypatch):
    interrupt(toy, monkeypatch)
    Path("exp/checkpoint").write_bytes(Path("exp/checkpoint").read_bytes()[:-50])
    assert "remove the checkpoint" in toy.train("exp", check=False).error


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda rows: rows[:-1], "{short} frames of targets, but {frames} of features"),
        (lambda rows: rows[::3], "frame subsampling by 3"),
        (lambda rows: np.hstack([0 * rows, rows]), "the tree has 8 pdfs"),
        (lambda rows: rows / 2, "frame 0 sum to 0.5"),
        (lambda rows: rows * (np.arange(len(rows)) != 4)[:, None], "frame 4 sum to 0"),
        (lambda rows: 2 * rows - 1 / 8, "negative"),
    ],
)
def test_bad_targets_are_refused_with_their_key(damage, cause, toy):
    option = write_targets(toy, lambda utt, rows: damage(rows) if utt == "s1-2" else rows)
    error, frames = toy.train("exp", option, check=False).error, len(toy.pdfs["s1-2"])
    assert "targets.ark: s1-2: " in error and cause.format(short=frames - 1, frames=frames) in error
    assert not Path("exp/final.mdl").exists()


def test_utterances_without_targets_are_counted_and_too_many_refused(toy):
    toy.write_alignments(list(toy.pdfs)[2:])
    assert "no targets for 2 of the 20 utterances" in toy.train("exp").err
    assert "--max-skipped=0.05" in toy.train("exp", "--max-skipped=0.05", check=False).error


@pytest.mark.parametrize(
    ("option", "cause"),
    [
        ("--device=abacus", "--device abacus cannot be used"),
        ("--device=cuda:99", "--device cuda:99 cannot be used"),
        ("--transform-dir=ali", "ali is not speaker-adapted"),
        ("--targets=lang", "targets.scp: no such file"),
        ("--held-out-speakers=data/spk2utt", "leaves no speaker"),
        ("--held-out-speakers=data/utt2spk", "s0-0 is not a speaker"),
    ],
)
def test_unusable_options_are_refused(option, cause, toy):
    assert cause in toy.train("exp", option, check=False).error


def test_the_alignment_directory_is_not_overwritten(toy):
    assert "is also an input" in toy.train("ali", check=False).error


def test_a_speaker_adapted_network_takes_other_transforms_and_needs_them(toy, cli):
    for directory, scale in (("ali", 1), ("lang", -1)):
        with write_table(Path(directory, "trans.1")) as writer:
            for speaker in range(4):
                writer[f"s{speaker}"] = scale * np.eye(15, dtype=np.float32)
    toy.train("exp", "--transform-dir=lang")
    assert "give --transform-dir" in cli("compute-posteriors", "exp", "data", "ark:out", check=False).error
    for directory, matches in (("lang", True), ("ali", False)):
        cli("compute-posteriors", "--transform-dir", directory, "exp", "data", "ark:out")
        accuracy = np.mean([np.mean(rows.argmax(1) == toy.pdfs[utt]) for utt, rows in read_table("ark:out")])
        assert (accuracy > 0.8) == matches


def test_without_torch_the_extra_is_named(toy):
    code = "import sys; sys.modules['torch'] = None; from kaldi_subspace.cli.main import main; sys.exit(main())"
    command = [sys.executable, "-c", code, "train-nnet", "data", "lang", "ali", "exp"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 1
    assert len(done.stderr.splitlines()) == 1 and "kaldi_subspace[nnet]" in done.stderr
