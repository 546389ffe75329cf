"""`--realign-iters`, from alignments whose boundaries are wrong."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace import read_object
from kaldi_subspace.steps.alignments import AlignmentDir
from kaldi_subspace.steps.training.loop import Training
from tests.experiment import make_experiment
from tests.transcribed import write_lexicon

SGMM = "train-sgmm --num-gauss=6 --num-iters=6 --phn-dim=4"
STAGES = {
    "mfa": "train-mfa --num-gauss=6 --num-iters=5 --min-components=3",
    "sgmm": f"{SGMM} --spk-dim=2 --pdfs-per-group=2",
    "smm": "train-smm --num-iters=5 --sources=source",
    "plda": "train-plda --num-gauss=6 --num-iters=5 --splice=1",
    "bshmm": "train-bshmm --num-gauss=12 --num-iters=3 --prune-share=0.5",
}


def spoil(experiment):
    """Every state gets as many frames. Returns the share of true pdfs in a directory."""
    truth, even = dict(AlignmentDir(experiment.ali).pdf_ids()), {}
    for utt, ids in experiment.alignments().items():
        moves = ids[ids % 2 == 0]
        states = np.arange(len(ids)) * len(moves) // len(ids)
        even[utt] = (moves[states] - (np.diff(states, prepend=-1) == 0)).astype(np.int32)
    experiment.write_alignments(even)
    return lambda path: np.concatenate([truth[utt] == pdfs for utt, pdfs in AlignmentDir(path).pdf_ids()]).mean()


def train(cli, family, *arguments, check=True):
    return cli(*STAGES[family].split(), *arguments[:-1], "train", "lang", "ali", arguments[-1], check=check)


def objective(directory):
    return float(Path(directory, "log/objective.tsv").read_text().split()[-1])


@pytest.mark.parametrize("family", STAGES)
def test_realignment_mends_the_boundaries_and_the_model(recipe, cli, family):
    right = spoil(recipe)
    if family == "smm":
        cli(*SGMM.split(), "train", "lang", "ali", "source")
    if family == "plda":
        Path("lang/L.fst").unlink()
    train(cli, family, "fixed")
    log = train(cli, family, "--realign-iters=2,4", "out").err
    assert ("within the phone sequences" in log) == (family == "plda") and log.count("realigned 32 utterances") == 2
    assert right("fixed") == right("ali") < 0.75 and right("out") > right("ali") + 0.1
    assert objective("out") > objective("fixed")
    pdfs = np.concatenate([pdfs for _, pdfs in AlignmentDir("out").pdf_ids()])
    np.testing.assert_array_equal(read_object("out/final.occs"), np.bincount(pdfs))


def test_each_language_is_realigned_by_its_own_pdfs(recipe, cli):
    other = make_experiment(Path("other"), seed=1, num_phones=5)
    write_lexicon(other.lang, 5)
    first, second = spoil(recipe), spoil(other)
    cli(*SGMM.split(), "--realign-iters=3,5", "train", "lang", "ali", *other.inputs, "out")
    assert first("out/1") > first("ali") + 0.1 and second("out/2") > second(other.ali) + 0.1


def test_a_stopped_run_goes_on_with_the_new_alignments(recipe, cli, monkeypatch):
    spoil(recipe)
    log = train(cli, "bshmm", "--realign-iters=1,4", "whole").err
    gather, stop_at = Training.gather, f"acc.{log.count(') iteration ') - 3}"

    def stop(self, model, name, *arguments):
        if name == stop_at:
            raise KeyboardInterrupt
        return gather(self, model, name, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Training, "gather", stop)
        assert train(cli, "bshmm", "--realign-iters=1,4", "out", check=False).status == 130
    shutil.copytree("out", "two_jobs")
    assert train(cli, "bshmm", "--realign-iters=1,4", "out").err.count("realigned 32") == 1
    assert Path("out/final.mdl").read_bytes() == Path("whole/final.mdl").read_bytes()
    assert "going on" in train(cli, "bshmm", "--realign-iters=1,4", "--nj=2", "two_jobs").err
    assert objective("two_jobs") == pytest.approx(objective("whole"), abs=1e-3)


def test_an_utterance_that_fails_keeps_its_alignment(recipe, cli):
    spoil(recipe)
    Path("train/text").write_text("".join(Path("train/text").read_text().splitlines(True)[1:]))
    assert "s1-0 keeps its given alignment: it has no transcript" in train(cli, "mfa", "--realign-iters=3", "out").err
    np.testing.assert_array_equal(dict(AlignmentDir("out").transition_ids())["s1-0"], recipe.alignments()["s1-0"])
    assert "only 1 to 4" in train(cli, "mfa", "--realign-iters=5", "out", check=False).error
