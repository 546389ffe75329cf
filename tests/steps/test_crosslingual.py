import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace import load_model
from kaldi_subspace.steps.training.sgmm_sources import write_start
from tests.experiment import make_experiment

SIZES = ["--phn-dim=5", "--num-iters=5"]


@pytest.fixture
def sources(experiment, cli):
    """Two source languages with other phone sets than the target's, their UBM, and an SGMM for each."""
    root = experiment.root
    languages = [make_experiment(root / name, seed, phones) for name, seed, phones in (("a", 1, 3), ("b", 2, 5))]
    cli("train-ubm", 6, *languages[0].inputs, *languages[1].inputs, root / "ubm")
    for language in languages:
        cli("train-sgmm", "--ubm", root / "ubm", *SIZES, *language.inputs, language.root / "sgmm")
    return languages


def smm(cli, experiment, directories, *options, check=True):
    sources = "--sources=" + ",".join(map(str, directories))
    return cli(
        "train-smm", sources, "--num-iters=6", *options, *experiment.inputs, experiment.root / "smm", check=check
    )


@pytest.mark.parametrize("options", [[], ["--map-tau=0", "--simplex", "--mix-weight-projections"]])
def test_an_smm_decodes_and_shows_its_weights(experiment, sources, cli, options):
    smm(cli, experiment, [source.root / "sgmm" for source in sources], *options)
    assert experiment.error_rate(cli, experiment.root / "smm") < 5
    facts = json.loads(cli("info", "--json", experiment.root / "smm").out)
    assert facts["family"] == "SMM" and f"mixing weight 2, {sources[1].root}/sgmm" in facts
    saved = 6 * (9 * 5 - 2 + 5 - 2) if options else -6 * 2
    assert facts["parameters"] - facts["parameters trained on the target"] == saved


def test_a_pooled_subspace_serves_each_language_and_transfers_unchanged(experiment, sources, cli):
    pooled = experiment.root / "pooled"
    cli("train-sgmm", "--ubm", experiment.root / "ubm", *SIZES, *sources[0].inputs, *sources[1].inputs, pooled)
    models = [load_model(pooled / name) for name in ("1", "2", ".")]
    assert [model.num_pdfs for model in models] == [6, 10, 6]
    np.testing.assert_array_equal(models[0].density.loadings, models[1].density.loadings)
    assert sources[1].error_rate(cli, pooled / "2") < 5
    smm(cli, experiment, [pooled], "--method=transfer", "--map-tau=0")
    np.testing.assert_array_equal(load_model(experiment.root / "smm").density.loadings, models[0].density.loadings)


def test_sources_that_do_not_match_are_refused(experiment, sources, cli):
    good, bad, ubm = sources[0].root / "sgmm", experiment.root / "bad", experiment.root / "ubm"

    def refusal():
        error = smm(cli, experiment, [good, bad], check=False).error
        assert f"{bad}: " in error and not (experiment.root / "smm").exists()
        return error

    cli("train-sgmm", "--num-gauss=6", *SIZES, *sources[1].inputs, bad)
    assert "another UBM" in refusal()
    cli("train-sgmm", "--ubm", ubm, *SIZES, "--phn-dim=4", *sources[1].inputs, bad)
    assert "phonetic dimension 4" in refusal()
    shutil.copytree(sources[1].root / "sgmm", bad, dirs_exist_ok=True)
    write_start(bad, np.ones((1, 9, 5)))
    assert "another start" in refusal()
    (bad / "subspace_start").unlink()
    assert "another start" in refusal()
    (bad / "trans.1").touch()
    assert "trans.JOB against no speaker transforms" in refusal()
    (bad / "trans.1").unlink()
    (bad / "delta_opts").write_text("--delta-window=3")
    assert "another feature space" in refusal()
    shutil.copy(sources[1].ali / "final.mdl", bad / "final.mdl")
    assert "not an SGMM" in refusal()
    assert "--sources is required" in smm(cli, experiment, [], check=False).error


def test_languages_in_different_feature_spaces_are_refused(experiment, cli):
    other = make_experiment(experiment.root / "b")
    (other.ali / "cmvn_opts").write_text("--norm-vars=true")
    error = cli("train-ubm", 4, *experiment.inputs, *other.inputs, experiment.root / "ubm", check=False).error
    assert f"{other.ali}: has another feature space" in error and "--norm-vars=true" in error


def test_the_recipe_stage_ends_in_one_table_and_redoes_only_what_changed(experiment, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    languages = {name: make_experiment(experiment.root / name, seed) for name, seed in (("a", 1), ("b", 2))}
    listed = ", ".join(" ".join(map(str, [name, *language.inputs])) for name, language in languages.items())
    out = experiment.root / "cross lingual"
    command = [Path(__file__).parents[2] / "local/run_crosslingual.sh", "--sources", listed, "--num-gauss=4"]
    command += ["--phn-dim=4", "--source-opts=--num-iters=3", "--target-opts=--num-iters=3"]
    directories = [*experiment.inputs, experiment.graph, experiment.test, out]
    for systems in ("smm", "smm transfer_map"):
        done = subprocess.run([*command, "--systems", systems, *directories], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert [line.split()[3] for line in done.stderr.splitlines() if ") trained " in line] == [
        f"{experiment.root}/cross"
    ] * 2
    header, *rows = (out / "RESULTS").read_text().splitlines()
    assert header.endswith("parameters trained on the target") and len(rows) == 2
    assert "smm/decode" in rows[0] and int(rows[0].split()[-1]) < int(rows[1].split()[-1])
