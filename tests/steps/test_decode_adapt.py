import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace import load_model, read_table
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.models.base import MixtureModel
from kaldi_subspace.models.gmm import DiagGaussians, Gmm
from kaldi_subspace.steps.model_files import save_model
from tests.experiment import make_experiment, write_entries, write_features
from tests.hmm.toy import toy_transitions

FMLLR = ("--use-fmllr=true", "--fmllr-min-count=100")
MLLR = ("--use-mllr=true", "--mllr-min-count=200", "--mllr-tau=10")


@pytest.fixture
def recipe(experiment, cli, monkeypatch):
    """A BSHMM, and test speakers whose features are distorted."""
    monkeypatch.chdir(experiment.root)
    cli("train-bshmm", "--num-gauss=8", "--num-iters=2", *experiment.inputs, "model")
    mixing = np.array([[0.6, 0.3, 0], [-0.2, 0.7, 0.2], [0.2, -0.2, 0.6]], np.float32)
    write_features(experiment.test, {utt: feats @ mixing for utt, feats in read_table(Path("test/feats.scp"))})

    def decode(out, *options, model="model", check=True):
        fixed = "--decoder=builtin", "--acwt=0.2", "--word-ins-penalty=0", "--min-lmwt=5", "--max-lmwt=5"
        return cli("decode", *fixed, "--model-dir", model, *options, "graph", "test", out, check=check)

    return decode


def errors(outcome):
    return int(outcome.out.split()[3])


def table(directory, stem):
    return {key: value for path in Path(directory).glob(f"{stem}.*") for key, value in read_table(path)}


def costs(directory):
    archives = Path(directory).glob("lat.*.gz")
    return {utt: lat.acoustic_cost.tolist() for path in archives for utt, lat in read_table(path, "lattice")}


def test_adaptation_lowers_the_error_and_its_transforms_serve_again(recipe):
    before = errors(recipe("plain"))
    assert before > 10 and errors(recipe("mllr", *MLLR, "--adapt-rounds=2")) < before / 2
    assert errors(recipe("fmllr", *FMLLR, "--adapt-rounds=2")) < before / 2
    recipe("again", "--transform-dir=fmllr")
    assert costs("again") == costs("fmllr")
    assert list(Path("fmllr").glob(".*")) == [Path("fmllr/.lock")] and not table("mllr", "trans")


def test_the_result_does_not_depend_on_the_jobs(recipe):
    recipe("out", *FMLLR, *MLLR, "--nj=5")
    transforms, lattices = table("out", "trans"), costs("out")
    recipe("out", *FMLLR, *MLLR)
    assert [path.name for path in Path("out").glob("trans.*")] == ["trans.1"]
    assert costs("out") == lattices and len(lattices) == 16
    np.testing.assert_equal(table("out", "trans"), transforms)


def test_given_transforms_are_part_of_the_new_ones(recipe):
    recipe("first")
    Path("given").mkdir()
    write_entries(Path("given/trans.1"), {"t1": 1.2 * np.eye(9), "t2": np.eye(9, 10) + 0.03})
    recipe("direct", *FMLLR, "--supervision-dir=first", "--supervision-model=model")
    recipe("out", *FMLLR, "--supervision-dir=first", "--supervision-model=model", "--transform-dir=given")
    for speaker, matrix in table("direct", "trans").items():
        np.testing.assert_allclose(table("out", "trans")[speaker], matrix, atol=0.05)


def test_a_speaker_adapted_model_starts_from_its_alignment_model(recipe):
    shutil.copy("model/final.mdl", "model/final.alimdl")
    assert "give --transform-dir" in recipe("out", check=False).error
    assert "pass 1, with model/final.alimdl" in recipe("out", *FMLLR).err
    assert table("out", "trans").keys() == {"t1", "t2"}


def test_supervision_from_another_tree(recipe):
    """The other system is this one with its pdfs renumbered, so it must give the same transforms."""
    recipe("model/decode")
    shutil.copytree("model", "other")
    ours = toy_transitions()
    theirs = TransitionModel(ours.topology, np.column_stack([ours.tuples[:, :2], 7 - ours.tuples[:, 2:]]))
    save_model(MixtureModel(theirs, Gmm.flat(8, 2)), Path("other/final.mdl"))
    assert "pass 1" not in recipe("same", *FMLLR, "--supervision-dir=model/decode").err
    recipe("out", *FMLLR, "--supervision-dir=other/decode")
    np.testing.assert_allclose(table("out", "trans")["t1"], table("same", "trans")["t1"], atol=1e-3)


def test_our_likelihoods_choose_among_the_pdfs_of_a_supervised_state(recipe):
    """Our tree gives each state a second pdf that fits no frame, which must not draw the transform towards it."""
    recipe("model/decode")
    model = load_model("model")
    bshmm, tuples = model.density, model.transitions.tuples
    means, variances = np.concatenate([bshmm.means, bshmm.means + 50]), np.tile(bshmm.bases.variances(), (2, 1))
    larger = TransitionModel(model.transitions.topology, np.concatenate([tuples, tuples + np.array([0, 0, 8, 8])]))
    for name, transitions, size in (("larger", larger, 16), ("same", model.transitions, 8)):
        shutil.copytree("model", name, ignore=shutil.ignore_patterns("decode"))
        gmm = Gmm(np.arange(size + 1), DiagGaussians(np.ones(size), means[:size], variances[:size]))
        save_model(MixtureModel(transitions, gmm), Path(name, "final.mdl"))
        recipe(f"{name}/out", *FMLLR, "--supervision-dir=model/decode", model=name)
    np.testing.assert_allclose(table("larger/out", "trans")["t1"], table("same/out", "trans")["t1"], atol=1e-3)


def test_too_little_speech_falls_back(recipe):
    log = recipe("out", "--use-fmllr=true", "--fmllr-min-count=2000", "--use-mllr=true").err
    assert "too few for full fMLLR; using a diagonal transform" in log and "full MLLR; using one offset" in log
    linear = table("out", "trans")["t1"][:, :-1]
    assert np.count_nonzero(linear) == 9 and (np.diag(linear) > 1).any()
    Path("graph/phones").mkdir()
    Path("graph/phones/silence.csl").write_text("1:2:3:4\n")
    log = recipe("out", *FMLLR, *MLLR, "--silence-weight=0").err
    assert "speaker t2: 0 frames of speech are too few for full fMLLR; using none" in log
    np.testing.assert_array_equal(table("out", "trans")["t2"], np.eye(9, 10))


@pytest.mark.parametrize("family", [["train-mfa", "--min-components=3"], ["train-plda", "--splice=1", "--deltas=true"]])
def test_fmllr_with_shared_components(recipe, experiment, cli, family):
    cli(*family, "--num-gauss=4", "--num-iters=4", *experiment.inputs, "tied")
    assert errors(recipe("out", *FMLLR, model="tied")) < errors(recipe("plain", model="tied")) / 2
    assert "--use-mllr is for a BSHMM or a GMM" in recipe("out", *MLLR, model="tied", check=False).error


def test_an_sgmm_with_a_speaker_subspace_gets_a_second_pass(recipe, experiment, cli):
    cli("train-sgmm", "--num-gauss=4", "--num-iters=8", "--spk-dim=3", *experiment.inputs, "sgmm")
    assert "pass 1, with sgmm/final.alimdl" in recipe("out", model="sgmm").err
    vectors = table("out", "vecs")
    assert vectors.keys() == {"t1", "t2"} and vectors["t1"].shape == (3,) and vectors["t1"].any()
    assert "pass 1" not in recipe("plain", "--use-spk-vecs=false", model="sgmm").err
    assert costs("plain") != costs("out") and not table("plain", "vecs")


def test_refusals_leave_the_directory_as_it_was(recipe, experiment, cli):
    def refusal(*options, model="model"):
        return recipe("model/decode", *options, model=model, check=False).error

    recipe("model/decode", *FMLLR)
    before = {path: path.read_bytes() for path in Path("model/decode").glob("*.1*")}
    assert "add --use-fmllr" in refusal("--supervision-dir=model/decode")
    assert "is also --transform-dir" in refusal(*FMLLR, "--transform-dir=model/decode")
    assert "there is no lat.JOB.gz" in refusal(*FMLLR, "--supervision-dir=graph")
    shutil.copytree("model/decode", "orphan")
    assert "--supervision-model" in refusal(*FMLLR, "--supervision-dir=orphan")
    other = make_experiment(experiment.root / "other", num_phones=3)
    assert "another phone set" in refusal(*FMLLR, "--supervision-dir=orphan", "--supervision-model", other.ali)
    (other.ali / "phones.txt").unlink()
    assert "other phones or HMM states" in refusal(*FMLLR, "--supervision-dir=orphan", "--supervision-model", other.ali)
    cli("decode", "--decoder=builtin", "--skip-scoring=true", "graph", "train", "model/train")
    assert "no lattice for any utterance" in refusal(*FMLLR, "--supervision-dir=model/train")
    write_entries(other.root / "raw_trans.1", {"t1": np.eye(3), "t2": np.eye(3)})
    assert "raw_trans.JOB come before splicing" in refusal(*FMLLR, "--transform-dir", other.root)
    cli("train-bshmm", "--means=zero", "--num-iters=1", *experiment.inputs, "zero")
    assert "has zero means" in refusal(*MLLR, model="zero")
    write_features(experiment.test, {utt: feats[:-1] for utt, feats in read_table(Path("test/feats.scp"))})
    assert "t1-0: the lattice has" in refusal(*FMLLR, "--supervision-dir=model/decode")
    assert before == {path: path.read_bytes() for path in Path("model/decode").glob("*.1*")} and len(before) == 2


def test_each_job_holds_the_speakers_that_kaldi_gives_it(kaldi, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    for jobs in (1, 2, 3, 5, 7, 11, 12):
        counts = rng.integers(1, 30, 12)
        lines = "".join(f"s{s:02}-{n} s{s:02}\n" for s, count in enumerate(counts) for n in range(count))
        for name in ("utt2spk", "feats.scp"):
            Path(name).write_text(lines)
        kaldi(f"split_scp.pl --utt2spk=utt2spk utt2spk {' '.join(map(str, range(jobs)))}")
        expected = [sorted(set(Path(str(job)).read_text().split()[1::2])) for job in range(jobs)]
        assert DataDir(".").speakers_by_job(jobs) == expected


@pytest.fixture
def one_speaker(an4, kaldi):
    """The features and the posteriors of one test speaker, in the directory `one`."""
    Path("one").mkdir()
    for name in ("feats.scp", "utt2spk", "spk2utt", "cmvn.scp"):
        kaldi(f"grep fcaw data/test/{name} > one/{name}")
    kaldi(
        "apply-cmvn --utt2spk=ark:one/utt2spk scp:one/cmvn.scp scp:one/feats.scp ark:- | "
        "splice-feats $(cat exp/tri3/splice_opts) ark:- ark:- | transform-feats exp/tri3/final.mat ark:- ark:one/feats"
    )
    kaldi(
        "lattice-to-post --acoustic-scale=0.1 'ark:gunzip -c exp/tri3/decode/lat.*.gz|' ark:- | "
        "weight-silence-post 0.01 $(cat exp/tri3/graph/phones/silence.csl) exp/tri3/final.mdl ark:- ark:one/post"
    )


def test_fmllr_agrees_with_kaldis(one_speaker, kaldi, cli):
    options = "--use-fmllr=true", "--fmllr-iters=1", "--supervision-dir=exp/tri3/decode"
    cli("decode", *options, "exp/tri3/graph", "one", "exp/tri3/out")
    kaldi(
        "gmm-est-fmllr --fmllr-num-iters=1000 --spk2utt=ark:one/spk2utt exp/tri3/final.mdl "
        "ark:one/feats ark:one/post ark:one/trans.1"
    )
    transformed = "ark:transform-feats --utt2spk=ark:one/utt2spk ark:{}/trans.1 ark:one/feats ark:- |"
    ours, theirs, plain = (
        np.concatenate([feats for _, feats in read_table(rspecifier)])
        for rspecifier in (transformed.format("exp/tri3/out"), transformed.format("one"), "ark:one/feats")
    )
    assert np.linalg.norm(ours - theirs) < 0.03 * np.linalg.norm(plain - theirs)


def test_speaker_vectors_agree_with_kaldis(one_speaker, kaldi, cli):
    """The reference SGMM has a tree of its own, and no graph: its pdfs are dealt out to those of `tri3`."""
    shutil.copytree("exp/tri3", "exp/speaker", ignore=shutil.ignore_patterns("decode", "graph", "final.mdl"))
    sgmm, transitions = load_model("golden/sgmm_speaker/final.mdl"), load_model("exp/tri3").transitions
    theirs = dict(zip(map(tuple, sgmm.transitions.tuples[:, :2]), sgmm.transitions.tuples[:, 2], strict=True))
    pdfs = np.zeros(transitions.num_pdfs, int)
    pdfs[transitions.tuples[:, 2]] = [theirs[phone, state] for phone, state in transitions.tuples[:, :2]]
    old = sgmm.density.substates
    weights = np.split(old.weights, old.weight_offsets[1:-1])
    substates = replace(old, pdf_groups=old.pdf_groups[pdfs], weights=np.concatenate([weights[pdf] for pdf in pdfs]))
    save_model(MixtureModel(transitions, replace(sgmm.density, substates=substates)), Path("exp/speaker/final.mdl"))
    options = "--transform-dir=exp/tri3/decode", "--supervision-dir=exp/tri3/decode"
    cli("decode", *options, "exp/tri3/graph", "one", "exp/speaker/out")
    kaldi("transform-feats --utt2spk=ark:one/utt2spk 'ark:cat exp/tri3/decode/trans.*|' ark:one/feats ark:one/adapted")
    kaldi("sgmm2-gselect exp/speaker/final.mdl ark:one/adapted ark:one/gselect")
    for number in range(1, 5):
        previous = f"--spk-vecs=ark:one/v{number - 1}" if number > 1 else ""
        kaldi(
            f"sgmm2-est-spkvecs {previous} --gselect=ark:one/gselect --rand-prune=0 --spk2utt=ark:one/spk2utt "
            f"exp/speaker/final.mdl ark:one/adapted ark:one/post ark:one/v{number}"
        )
    theirs = dict(read_table("ark:one/v4"))["fcaw"]
    assert np.linalg.norm(table("exp/speaker/out", "vecs")["fcaw"] - theirs) < 0.03 * np.linalg.norm(theirs)
