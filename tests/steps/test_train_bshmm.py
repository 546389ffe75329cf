import json

import numpy as np
import pytest

from kaldi_subspace import load_model
from tests.experiment import make_experiment, write_features

TRAIN = ("train-bshmm", "--num-gauss=16", "--basis-size=2", "--num-iters=3")
PROBE = np.random.default_rng(0).normal(size=(20, 9))


def facts(cli, directory):
    return json.loads(cli("info", "--json", directory).out)


@pytest.mark.parametrize("start", ["eigen", "kmeans"])
def test_a_trained_directory_decodes(experiment, cli, start):
    out = experiment.root / "bshmm"
    cli(*TRAIN, "--start", start, *experiment.inputs, out)
    assert experiment.error_rate(cli, out) < 3
    assert {"family": "BSHMM", "gaussians": 16, "means": "trained"}.items() <= facts(cli, out).items()


def test_zero_means_are_not_stored(experiment, cli):
    cli(*TRAIN, "--means=zero", *experiment.inputs, experiment.root / "out")
    assert facts(cli, experiment.root / "out")["means"] == "zero"
    assert b"<Means>" not in (experiment.root / "out/final.mdl").read_bytes()


def test_pruning_a_finished_model_is_pruning_in_training(experiment, cli):
    whole, later, at_once = (experiment.root / name for name in ("whole", "later", "at once"))
    cli(*TRAIN, *experiment.inputs, whole)
    log = cli("train-bshmm", "--init-model", whole, "--prune-share=0.5", *experiment.inputs, later).err
    cli(*TRAIN, "--prune-share=0.5", *experiment.inputs, at_once)
    assert "pruning keeps 16 of the 32 basis vectors" in log and log.count("iteration") == 2
    np.testing.assert_allclose(load_model(later).loglikes(PROBE), load_model(at_once).loglikes(PROBE), rtol=1e-3)
    assert (whole / "final.mdl").stat().st_size - (later / "final.mdl").stat().st_size == 16 * (9 + 1) * 4
    cli("train-bshmm", "--init-model", whole, "--prune-threshold=1e-9", *experiment.inputs, later)
    assert facts(cli, later)["basis vectors"] == 0 and experiment.error_rate(cli, later) < 3


def test_more_jobs_than_speakers_give_the_same_model(experiment, cli):
    for jobs in (1, 5):
        cli(*TRAIN, "--nj", jobs, *experiment.inputs, experiment.root / str(jobs))
    np.testing.assert_allclose(*(load_model(experiment.root / jobs).loglikes(PROBE) for jobs in "15"), rtol=2e-3)


@pytest.mark.parametrize("options", [["--start=eigen"], ["--start=kmeans", "--cov-smoothing=0"], ["--means=zero"]])
@pytest.mark.parametrize("defect", ["constant", "duplicated", "all constant", "rare states"])
def test_degenerate_data_gives_a_finite_model(experiment, cli, options, defect):
    if defect == "rare states":  # phone 4 is left with one frame in each state
        alignments = {utt: ali[ali <= 12] for utt, ali in experiment.alignments().items()}
        feats = {utt: matrix[experiment.alignments()[utt] <= 12] for utt, matrix in experiment.features().items()}
        alignments["s1-0"], feats["s1-0"] = np.array([14, 16], np.int32), feats["s1-0"][:2]
        experiment.write_alignments(alignments)
        write_features(experiment.data, feats)
    else:
        mixing = {"constant": np.diag([1, 1, 0]), "duplicated": np.eye(3)[:, [0, 1, 1]]}.get(defect, np.zeros((3, 3)))
        experiment.change_features(lambda feats: (feats @ mixing + 7).astype(np.float32))
    cli(*TRAIN, *options, "--prune-share=0.3", *experiment.inputs, experiment.root / "out")
    assert np.isfinite(load_model(experiment.root / "out").loglikes(PROBE)).all()


def test_refusals(experiment, cli):
    def refusal(*options, out="out"):
        return cli("train-bshmm", *options, *experiment.inputs, experiment.root / out, check=False).error

    other = make_experiment(experiment.root / "other", num_phones=3)
    cli(*TRAIN, *other.inputs, other.root / "bshmm")
    assert "--basis-size is 9, but must be below the dimension" in refusal("--basis-size=9")
    assert "not both" in refusal("--prune-share=0.5", "--prune-threshold=2")
    assert "is not a BSHMM" in refusal("--init-model", experiment.ali)
    assert "another tree" in refusal("--init-model", other.root / "bshmm")
    assert "leave them out" in refusal("--init-model", other.root / "bshmm", "--means=zero")
    assert "directory of --init-model" in refusal("--init-model", other.root / "bshmm", out="other/bshmm")
    assert not (experiment.root / "out").exists()
