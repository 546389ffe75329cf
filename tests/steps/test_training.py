"""The training stages from the command line, on a small synthetic recipe."""

import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest

from kaldi_subspace import load_model, read_table, write_object
from kaldi_subspace.features.pipeline import FeaturePipeline
from kaldi_subspace.features.source import FeatureSource
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.steps.running.work_dir import locked
from kaldi_subspace.steps.training.loop import Training
from tests.experiment import make_experiment, write_entries, write_features

STAGES = {
    "mfa": ["train-mfa", "--num-gauss=6", "--num-iters=4", "--min-components=3"],
    "sgmm": ["train-sgmm", "--num-gauss=6", "--num-iters=6", "--num-substates=14", "--phn-dim=4"],
    "sgmm-grown": ["train-sgmm", "--num-gauss=6", "--num-iters=7", "--phn-dim=12"],
    "plda": ["train-plda", "--num-gauss=6", "--num-iters=4", "--splice=1"],
    "plda-tied": ["train-plda", "--num-gauss=6", "--num-iters=6", "--splice=1", "--deltas", "--tied"],
}
MFA = STAGES["mfa"]


def scores(directory):
    source = FeatureSource(DataDir(directory.parent / "test"), FeaturePipeline.from_dir(directory))
    return load_model(directory).loglikes(next(source.read())[1])


@pytest.mark.parametrize("family", STAGES)
def test_a_stage_leaves_a_directory_that_decodes(experiment, cli, family):
    out = experiment.root / "a model's $dir"
    log = cli(*STAGES[family], *experiment.inputs, out).err
    assert log.splitlines()[-1].endswith("skipped 0")
    assert {"final.mdl", "final.occs", "tree", "phones.txt", "cmvn_opts", "ali.1.gz"} <= set(os.listdir(out))
    assert not (out / "work").exists()
    assert experiment.error_rate(cli, out) < 3
    facts = json.loads(cli("info", "--json", out).out)
    assert facts["pdfs"] == 8 and facts["components"] == 6 and "%WER" in facts["decode"]
    assert facts.get("phonetic dimension") == {"sgmm": 4, "sgmm-grown": 12}.get(family)


@pytest.mark.parametrize("family", ["mfa", "sgmm", "plda"])
def test_more_jobs_than_speakers_give_the_same_model(experiment, cli, family):
    for jobs in (1, 40 if family == "mfa" else 5):
        cli(*STAGES[family], "--nj", jobs, *experiment.inputs, experiment.root / str(min(jobs, 2)))
    np.testing.assert_allclose(scores(experiment.root / "2"), scores(experiment.root / "1"), atol=0.01, rtol=1e-3)


def test_run_pl_gives_the_same_model(experiment, cli, kaldi):
    cli("train-ubm", "--num-iters=1", 4, *experiment.inputs, experiment.root / "1")
    cli("train-ubm", "--num-iters=1", "--nj=2", "--cmd=run.pl --mem 1G", 4, *experiment.inputs, experiment.root / "2")
    feats = f"'ark:add-deltas scp:{experiment.data}/feats.scp ark:- |'"
    likes = [
        kaldi(f"fgmm-global-get-frame-likes --average {experiment.root}/{n}/final.ubm {feats} ark,t:-") for n in "12"
    ]
    np.testing.assert_allclose(*(np.array(text.split()[1::2], float) for text in likes), atol=1e-2)
    assert "# Ended (code 0)" in (experiment.root / "2/log/acc.0.2.log").read_text()


@pytest.fixture
def interrupted(experiment, cli, monkeypatch):
    """An MFA run that stopped as its iteration 7 began."""
    gather = Training.gather

    def stop(self, model, name, *arguments):
        if name == "acc.7":
            raise KeyboardInterrupt
        return gather(self, model, name, *arguments)

    with monkeypatch.context() as patch:
        patch.setattr(Training, "gather", stop)
        assert cli(*MFA, *experiment.inputs, experiment.root / "out", check=False).status == 130
    assert not (experiment.root / "out/final.mdl").exists()
    return experiment.root / "out"


@pytest.mark.parametrize("options, first", [([], 7), (["--stage=5"], 5), (["--stage=0"], 0)])
def test_a_stopped_run_goes_on_to_the_same_model(experiment, cli, interrupted, options, first):
    log = cli(*MFA, *options, *experiment.inputs, interrupted).err
    assert f"iteration {first}," in log and f"iteration {first - 1}," not in log
    cli(*MFA, *experiment.inputs, experiment.root / "whole")
    for name in ("final.mdl", "log/objective.tsv"):
        assert (interrupted / name).read_bytes() == (experiment.root / "whole" / name).read_bytes()


@pytest.mark.parametrize("change", ["options", "features"])
def test_changed_inputs_start_afresh(experiment, cli, interrupted, change):
    if change == "features":
        experiment.change_features(lambda feats: feats + 1)
    log = cli(*MFA, *["--cov-smoothing=7"] * (change == "options"), *experiment.inputs, interrupted).err
    assert "starting afresh" in log and "iteration 0," in log


def test_a_stage_beyond_the_checkpoints_is_refused(experiment, cli, interrupted):
    assert "only 7 iterations" in cli(*MFA, "--stage=9", *experiment.inputs, interrupted, check=False).error


def test_a_killed_run_goes_on_to_the_same_model(experiment, cli):
    out, arguments = experiment.root / "out", [*MFA, "--num-iters=30", "--nj=2", *map(str, experiment.inputs)]
    with subprocess.Popen([sys.executable, "-m", "kaldi_subspace", *arguments, out], stderr=subprocess.DEVNULL) as run:
        while not (out / "work/3.checkpoint").exists() and run.poll() is None:
            time.sleep(0.002)
        run.send_signal(signal.SIGKILL)
    assert "going on from" in cli(*arguments, out).err
    cli(*arguments, experiment.root / "whole")
    assert (out / "final.mdl").read_bytes() == (experiment.root / "whole/final.mdl").read_bytes()


def test_a_second_run_in_one_directory_is_refused(experiment, cli):
    with locked(experiment.root / "out"):
        assert "another run" in cli(*MFA, *experiment.inputs, experiment.root / "out", check=False).error


def test_unusable_utterances_are_named_and_counted(experiment, cli):
    alignments = experiment.alignments()
    del alignments["s1-0"]
    alignments["s4-3"] = alignments["s4-3"][:-1]
    experiment.write_alignments(alignments)
    log = cli(*MFA, "--nj=2", *experiment.inputs, experiment.root / "out").err
    assert "skipping s1-0: it has no alignment" in log and "skipping s4-3: its alignment has" in log
    assert "on 30 utterances" in log.splitlines()[-1] and log.splitlines()[-1].endswith("skipped 2")
    error = cli(*MFA, "--max-skipped=0.05", *experiment.inputs, experiment.root / "strict", check=False).error
    assert "only 30 of the 32" in error


def _other_data_set(experiment):
    experiment.write_alignments({f"x{utt}": alignment for utt, alignment in experiment.alignments().items()})


def _other_tree(experiment):
    (experiment.ali / "tree").write_bytes(
        (make_experiment(experiment.root / "b", num_phones=5).ali / "tree").read_bytes()
    )


def _other_model(experiment):
    other = make_experiment(experiment.root / "b", num_phones=5)
    experiment.write_alignments(other.alignments())


def _other_phones(experiment):
    (experiment.lang / "phones.txt").write_text("<eps> 0\np1 1\np2 2\np3 3\nq 4\n")


def _other_dimension(experiment):
    experiment.change_features(lambda feats: feats[:, :2].copy())


def _other_lda(experiment):
    write_object(experiment.ali / "final.mat", np.ones((9, 117), np.float32))


def _no_cmvn(experiment):
    path = experiment.data / "cmvn.scp"
    path.write_text("".join(path.read_text().splitlines(keepends=True)[:-1]))


def _no_transform(experiment):
    write_entries(experiment.ali / "trans.1", {f"s{n}": np.eye(9, 10, dtype=np.float32) for n in (1, 2, 4)})


def _nan(experiment):
    feats = experiment.features()
    feats["s2-5"][7, 1] = np.nan
    write_features(experiment.data, feats)


def _nan_after_cmvn(experiment):
    feats = experiment.features()
    feats["s4-5"][7, 1] = np.nan
    write_entries(experiment.data / "feats.ark", feats)


@pytest.mark.parametrize(
    "damage, words",
    [
        (_other_data_set, ["only 0 of the 32", "s1-0"]),
        (_other_tree, ["tree: has 10 pdfs", "has 8"]),
        (_other_model, ["ali.1.gz", "s1-0"]),
        (_other_phones, ["another phone set", "q is absent"]),
        (_other_dimension, ["dimension 9", "gives 6"]),
        (_other_lda, ["27 values", "takes 117"]),
        (_no_cmvn, ["cmvn.scp", "s4"]),
        (_no_transform, ["trans.JOB", "s3"]),
        (_nan, ["s2-5", "NaN"]),
        (_nan_after_cmvn, ["s4-5", "frame 7", "frames.2.log"]),
    ],
)
def test_parts_that_do_not_belong_together_get_one_line(experiment, cli, damage, words):
    damage(experiment)
    jobs = 2 if damage is _nan_after_cmvn else 1
    outcome = cli(*MFA, "--nj", jobs, *experiment.inputs, experiment.root / "out", check=False)
    assert all(word in outcome.error for word in words), outcome.error
    assert "iteration" not in outcome.err and not (experiment.root / "out/final.mdl").exists()


def test_an_input_directory_is_never_written_to(experiment, cli):
    before = sorted(os.listdir(experiment.ali))
    assert "also an input" in cli(*MFA, *experiment.inputs, experiment.ali, check=False).error
    assert sorted(os.listdir(experiment.ali)) == before


def _constant_and_duplicated(experiment):
    experiment.change_features(lambda feats: np.column_stack([feats[:, 0], feats[:, 0], 0 * feats[:, 0] + 3]))


def _starved_states(experiment):
    """Pdfs 4 and 5 have no frames. Pdfs 6 and 7 have one each, in an utterance shorter than any splice."""
    feats, alignments = experiment.features(), experiment.alignments()
    for utt, alignment in alignments.items():
        feats[utt], alignments[utt] = feats[utt][alignment <= 8], alignment[alignment <= 8]
    feats["s1-0"], alignments["s1-0"] = feats["s1-0"][:2], np.array([14, 16], np.int32)
    write_features(experiment.data, feats)
    experiment.write_alignments(alignments)


@pytest.mark.parametrize("family", STAGES)
@pytest.mark.parametrize("damage", [_constant_and_duplicated, _starved_states])
def test_degenerate_data_gives_a_finite_model(experiment, cli, family, damage):
    damage(experiment)
    cli(*STAGES[family], *experiment.inputs, experiment.root / "out")
    assert np.isfinite(scores(experiment.root / "out")).all()


def test_a_latent_dimension_above_the_features_is_refused(experiment, cli):
    outcome = cli(*STAGES["plda"], "--state-dim=10", *experiment.inputs, experiment.root / "out", check=False)
    assert "--state-dim is 10, above the feature dimension, 9" in outcome.error


def test_plda_drops_the_alignments_transforms_unless_asked(experiment, cli):
    write_entries(experiment.ali / "trans.1", {f"s{n}": np.eye(9, 10, dtype=np.float32) for n in range(1, 5)})
    out = experiment.root / "out"
    cli(*STAGES["plda"], "--splice=0", "--features=alignment", *experiment.inputs, out)
    assert "--transform-dir" in cli("decode", experiment.graph, experiment.test, out / "decode", check=False).error
    cli(*STAGES["plda"], "--splice=2", "--likelihood=point", *experiment.inputs, out)
    assert load_model(out).dim == 15 and experiment.error_rate(cli, out) < 30


def test_a_given_ubm_is_used_and_checked(experiment, cli):
    ubm = experiment.root / "ubm"
    cli("train-ubm", "auto", *experiment.inputs, ubm)
    log = cli("train-mfa", "--ubm", ubm / "final.ubm", *experiment.inputs, experiment.root / "out").err
    assert "UBM" not in log and "components per state" in log
    assert "--num-gauss is 6" in cli(*MFA, "--ubm", ubm, *experiment.inputs, experiment.root / "x", check=False).error
    (ubm / "cmvn_opts").write_text("--norm-vars=true")
    outcome = cli("train-mfa", "--ubm", ubm, *experiment.inputs, experiment.root / "x", check=False)
    assert "another feature space" in outcome.error


def test_a_model_directory_serves_as_alignments(experiment, cli):
    cli(*STAGES["plda"], *experiment.inputs, experiment.root / "plda")
    cli(*MFA, experiment.data, experiment.lang, experiment.root / "plda", experiment.root / "mfa")
    assert experiment.error_rate(cli, experiment.root / "mfa") < 3


def test_an_sgmm_with_a_two_level_tree_and_a_speaker_subspace(experiment, cli):
    (experiment.ali / "pdf2group.map").write_text("[ 0 0 1 1 2 2 3 3 ]\n")
    out = experiment.root / "out"
    cli(*STAGES["sgmm"], "--num-iters=9", "--spk-dim=2", *experiment.inputs, out)
    facts = json.loads(cli("info", "--json", out).out)
    assert facts["pdf groups"] == 4 and facts["speaker dimension"] == 2
    vectors = dict(read_table(out / "vecs.1"))
    assert list(vectors) == ["s1", "s2", "s3", "s4"] and all(vector.any() for vector in vectors.values())
    assert load_model(out / "final.alimdl").num_pdfs == 8
    assert experiment.error_rate(cli, out) < 3


def test_compute_loglikes_names_features_of_the_wrong_dimension(experiment, cli):
    out = experiment.root / "out.ark"
    error = cli("compute-loglikes", experiment.ali, f"scp:{experiment.data}/feats.scp", f"ark:{out}", check=False).error
    assert "s1-0: the features have dimension 3, but the model has 9" in error and not out.exists()


def plda_gains(experiment, cli, *options):
    cli("train-plda", *options, *experiment.inputs, experiment.root / "out")
    rows = [line.split("\t") for line in (experiment.root / "out/log/objective.tsv").read_text().splitlines()]
    return np.diff([float(value) for _, phase, value in rows if phase == "PLDA"])


@pytest.mark.parametrize("options", [[], ["--num-gauss=12"], ["--num-gauss=20"]])
def test_the_objective_of_plda_never_falls_even_with_few_frames(experiment, cli, options):
    assert plda_gains(experiment, cli, *options).min() > 0


def test_plda_of_one_component_gains_once_it_has_state_variables(experiment, cli):
    first, *later = plda_gains(experiment, cli, "--num-gauss=1")
    assert first >= 0 and min(later) > 0


def test_plda_has_fewer_components_for_wider_features(experiment, cli):
    frames = sum(map(len, experiment.alignments().values()))
    for splice in (2, 4):
        out = experiment.root / f"splice{splice}"
        cli("train-plda", f"--splice={splice}", "--num-iters=2", *experiment.inputs, out)
        plda = load_model(out).density
        entries, count = plda.loadings.size + plda.channel.size, len(plda.loadings)
        assert entries <= 4 * frames
        assert count == frames // 200 if splice == 2 else entries / count * (count + 1) > 4 * frames


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (["train-sgmm", "--phn-dim=30", "--num-iters=6"], "needs 12"),
        (["train-sgmm", "--num-iters=2"], "at least 3"),
        (["train-plda", "--features=alignment", "--deltas"], "drop --splice"),
        (["train-plda", "--min-count=1e6"], "no state has that many"),
    ],
)
def test_options_that_could_not_take_effect_are_refused(experiment, cli, arguments, cause):
    assert cause in cli(*arguments, *experiment.inputs, experiment.root / "out", check=False).error


def test_no_stage_spoils_a_model_that_it_did_not_come_to_replace(experiment, cli):
    pool = experiment.root / "pool"
    cli(*STAGES["sgmm"], *experiment.inputs, *experiment.inputs, pool)
    again = [experiment.data, experiment.lang, pool / "1", *experiment.inputs, pool]
    assert "also an input" in cli(*STAGES["sgmm"], *again, check=False).error
    assert "holds a final.mdl" in cli("train-ubm", 4, *experiment.inputs, pool / "1", check=False).error
    assert load_model(pool / "1").num_pdfs == 8
