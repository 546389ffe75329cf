"""`train-mmi`, on a synthetic recipe whose states overlap."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace import load_model, read_object, read_table
from kaldi_subspace.hmm.lattice_posteriors import arc_posteriors
from kaldi_subspace.hmm.rescoring import boost, rescore
from kaldi_subspace.io.tokens import write_tokens
from kaldi_subspace.models.base import MixtureModel
from kaldi_subspace.steps.alignments import AlignmentDir
from kaldi_subspace.steps.model_files import read_speaker_vectors
from kaldi_subspace.steps.training import frame_cache
from kaldi_subspace.steps.training.corpus import Corpus
from kaldi_subspace.steps.training.loop import Training
from tests.experiment import write_entries
from tests.hmm.toy import make_lattice, toy_transitions
from tests.steps.aligning.test_realignment import SGMM, STAGES, spoil

FAMILIES = STAGES | {"tied-plda": STAGES["plda"] + " --tied=true"}


@pytest.fixture
def prepare(recipe, cli):
    rng = np.random.default_rng(0)
    recipe.change_features(lambda feats: feats + 4 * rng.normal(size=feats.shape).astype(np.float32))

    def run(family="mfa"):
        if family == "smm":
            cli(*SGMM.split(), "train", "lang", "ali", "source")
        cli(*FAMILIES[family].split(), "train", "lang", "ali", "ml")
        cli("make-denlats", "--graph-dir=graph", "--lattice-beam=4", "train", "lang", "ml", "lats")

    return run


def train(cli, *options, out="mmi", model="ml", check=True):
    return cli("train-mmi", *options, "train", "lang", model, "lats", out, check=check)


def objectives(directory="mmi"):
    header, *rows = Path(directory, "log/objective.tsv").read_text().splitlines()
    assert header.endswith("MMI objective")
    return np.array([float(row.split()[-1]) for row in rows])


def direct_objective(path, acwt, scale, factor):
    """From a model file's own log-likelihoods of all pdfs, an utterance at a time."""
    corpus, model = Corpus.open(Path("train"), Path("lang"), path.parent), load_model(path)
    alignments, lattices = dict(corpus.alignments.transition_ids()), dict(read_table(Path("lats/lat.1.gz"), "lattice"))
    vectors, transitions = read_speaker_vectors(path.parent, 2), model.transitions
    total = frames = 0
    for utt, feats in corpus.features.read():
        own = MixtureModel(transitions, model.density.for_speaker(vectors[utt[:2]])) if vectors else model
        loglikes, alignment = own.loglikes(feats), alignments[utt]
        lattice = rescore(lattices[utt], transitions, acwt * scale * loglikes)
        lattice = boost(replace(lattice, graph_cost=scale * lattice.graph_cost), transitions, alignment, [4], factor)
        reference = loglikes[np.arange(len(feats)), transitions.pdf_of[alignment]].sum(dtype=np.float64)
        total, frames = total + acwt * scale * reference - arc_posteriors(lattice, 1)[1], frames + len(feats)
    return total / frames


@pytest.mark.parametrize("family", FAMILIES)
def test_the_objective_rises_and_is_that_of_the_kept_models(prepare, recipe, cli, family, monkeypatch):
    prepare(family)
    monkeypatch.setattr(frame_cache, "BATCH_FRAMES", 300)  # so that utterances span the cache's batches
    train(cli, "--num-iters=3", "--acwt=0.2", "--posterior-scale=0.7", "--boost=0.3")
    logged, kept = objectives(), [direct_objective(Path(f"mmi/{n}.mdl"), 0.2, 0.7, 0.3) for n in range(4)]
    np.testing.assert_allclose(logged, kept, atol=1e-4)
    assert (np.diff(kept) > 0).all() and kept[3] > kept[0] + 0.003
    assert Path("mmi/final.mdl").read_bytes() == Path("mmi/3.mdl").read_bytes()
    assert load_model("mmi").describe()["parameters"] == load_model("ml").describe()["parameters"]
    assert recipe.error_rate(cli, Path("mmi")) < 25


@pytest.mark.parametrize("family", STAGES)
def test_realignment_gives_the_numerator_and_the_boosting_new_alignments(prepare, recipe, cli, family):
    right = spoil(recipe)
    prepare(family)
    train(cli, "--num-iters=3", "--realign-iters=1", "--acwt=0.2", "--posterior-scale=0.7", "--boost=0.3")
    paths = [Path("ml/final.mdl"), *(Path(f"mmi/{n}.mdl") for n in (1, 2, 3))]  # each beside its alignments
    np.testing.assert_allclose(objectives(), [direct_objective(path, 0.2, 0.7, 0.3) for path in paths], atol=1e-4)
    assert right("mmi") > right("ml")
    pdfs = np.concatenate([pdfs for _, pdfs in AlignmentDir("mmi").pdf_ids()])
    np.testing.assert_array_equal(read_object("mmi/final.occs"), np.bincount(pdfs))


@pytest.mark.parametrize("realign", [(), ("--realign-iters=1",), ("--realign-iters=1,2",)])
def test_a_stopped_run_goes_on_whatever_the_jobs(prepare, cli, monkeypatch, realign):
    prepare()
    options = "--num-iters=3", *realign
    train(cli, *options, out="whole")
    summed = Training.summed

    def stop(self, name, *arguments, **keywords):
        if name == "acc.2":
            raise KeyboardInterrupt
        return summed(self, name, *arguments, **keywords)

    with monkeypatch.context() as patch:
        patch.setattr(Training, "summed", stop)
        assert train(cli, *options, check=False).status == 130
    assert sorted(path.name for path in Path("mmi").glob("*.mdl")) == ["0.mdl", "1.mdl", "2.mdl"]
    shutil.copytree("mmi", "three_jobs")
    assert "going on from iteration 2" in train(cli, *options).err
    assert Path("mmi/final.mdl").read_bytes() == Path("whole/final.mdl").read_bytes()
    assert "going on" in train(cli, *options, "--nj=3", out="three_jobs").err
    np.testing.assert_allclose(objectives("three_jobs"), objectives("whole"), atol=1e-4)
    train(cli, "--num-iters=1")
    assert sorted(path.name for path in Path("mmi").glob("*.mdl")) == ["0.mdl", "1.mdl", "final.mdl"]


def test_a_run_that_diverges_ends_with_its_best_model(prepare, cli):
    prepare()
    reckless = ["--acwt=1", "--posterior-scale=1", "--anchor=0", "--ebw-e=1", "--tau=1e-3", "--num-iters=8"]
    log, best = train(cli, *reckless).err, objectives().argmax()
    assert best < 8 and f"so final.mdl is {best}.mdl" in log
    assert Path("mmi/final.mdl").read_bytes() == Path(f"mmi/{best}.mdl").read_bytes()


def test_bad_lattices_are_counted_or_refused(prepare, cli):
    prepare()
    archive = Path("lats/lat.1.gz")
    lattices = dict(read_table(archive, "lattice"))
    del lattices["s1-0"]
    write_entries(archive, lattices | {"s1-1": make_lattice([], {})}, "lattice")
    log = train(cli, "--num-iters=1").err
    assert "s1-0: it has no lattice" in log and "s1-1: its lattice is empty" in log and "skipped 2" in log
    before = Path("mmi/final.mdl").read_bytes()
    assert "only 30 of 32" in train(cli, "--max-skipped=0.01", check=False).error
    write_entries(archive, lattices | {"s2-0": lattices["s2-1"]}, "lattice")
    assert "s2-0: the lattice has" in train(cli, check=False).error
    with write_tokens(Path("lats/0.trans_mdl")) as writer:
        toy_transitions(4, 3).write(writer)
    assert "another tree (12 pdfs" in train(cli, check=False).error
    assert Path("mmi/final.mdl").read_bytes() == before
    assert "is a GMM" in train(cli, model="ali", check=False).error
    assert "also an input" in train(cli, out="lats", check=False).error
