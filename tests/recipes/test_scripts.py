"""What steps_py/, the stages and the recipes ask of kaldi-subspace, which a program that records its calls replaces."""

import fcntl
import os
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from kaldi_subspace import read_table
from kaldi_subspace.cli.command import COMMANDS, _build_parser, _spell_out
from kaldi_subspace.io.config import read_config
from tests.conftest import REPOSITORY
from tests.tones import make_tones, write

# Those that stand on a recipe of Kaldi's.
RECIPES = sorted(path.parts[-3] for path in REPOSITORY.glob("egs/*/s5/run.sh") if "start_recipe " in path.read_text())
STAGE = ("data", "lang", "ali", "graph", "data", "exp/a b")


def program(path, code):
    Path(path).write_text(f"#!/bin/bash\n{code}\n")
    Path(path).chmod(0o755)


def run(*command):
    return subprocess.run(command, capture_output=True, text=True)


@pytest.fixture
def calls(cli, tmp_path, monkeypatch):
    """In a recipe with our scripts. Calling it gives the commands since the last call, as our parser reads them."""
    monkeypatch.chdir(tmp_path)
    for folder in ("bin", "data", "ali", "graph"):
        Path(folder).mkdir()
    for name in ("data/feats.scp", "graph/HCLG.fst", "calls"):
        Path(name).touch()
    Path("ali/num_jobs").write_text("7\n")
    Path("path.sh").write_text("export PATH=$PWD/bin:$PATH\n")
    cli("install-steps", ".")
    program(
        "bin/kaldi-subspace",
        '(IFS=$\'\\t\'; echo "$*") >>calls; [ ! -e "fail-$1" ] || exit 2\n'
        '[[ $1 != train-* ]] || { mkdir -p "${*: -1}"; echo "$*" >"${*: -1}/final.mdl"; }',
    )

    def taken():
        lines = [line.split("\t") for line in Path("calls").read_text().splitlines()]
        Path("calls").write_text("")
        parsed = [(name, _build_parser(name).parse_intermixed_args(_spell_out(rest, set()))) for name, *rest in lines]
        return [{"command": name} | {key: str(value) for key, value in vars(own).items()} for name, own in parsed]

    return taken


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("train_ubm.sh 400 data lang ali out", {"num_gauss": "400", "nj": "7"}),
        ("train_mfa.sh --nj 2 --num_iters 3 data lang ali u out", {"ubm": "u", "nj": "2", "num_iters": "3"}),
        ("train_sgmm.sh 5000 8000 data lang ali u out", {"num_substates": "8000", "ubm": "u"}),
        ("train_sgmm.sh 8000 d l a data lang ali out", {"num_substates": "8000", "ubm": "None"}),
        ("train_smm.sh --sources a,b 4000 data lang ali out", {"num_substates": "4000", "exp_dir": "out"}),
        ("train_plda.sh --splice=4 --stage -6 data lang ali out", {"splice": "4", "stage": "-6"}),
        ("train_bshmm.sh 1800 9000 data lang ali out", {"num_gauss": "9000", "data": "data"}),
        ("train_nnet.sh --seed 2 data lang ali out", {"seed": "2"}),
        ("decode.sh --model exp/m/final.mdl --iter final g data out", {"model_dir": "exp/m", "nj": "4", "cmd": "None"}),
        ("decode.sh --model exp/m/3.mdl g data out", {"model_dir": "exp/m", "iter": "3"}),
        ("align.sh --use-graphs true --scale-opts --acoustic-scale=0.2 d l m out", {"graphs": "stored", "acwt": "0.2"}),
        ("make_denlats.sh --sub-split 20 --lattice_beam 5 d l m out", {"lattice_beam": "5.0", "nj": "4"}),
        ("train_mmi.sh --drop_frames true data lang ali lats out", {"drop_frames": "True", "denlat_dir": "lats"}),
        ("train_smbr.sh data lang net ali lats out", {"model_dir": "net", "ali_dir": "ali", "denlat_dir": "lats"}),
        ("combine_models.sh --weights 0.7,0.3 a b out", {"weights": "(0.7, 0.3)"}),
        ("combine_lattices.sh --max_lmwt 30 data g a b out", {"max_lmwt": "30", "graph_dir": "g"}),
        ("score.sh --cmd run.pl --max_lmwt 30 data g out", {"max_lmwt": "30"}),
        ("make_features.sh --fbank-config f data data/log fb", {"feature_type": "fbank", "feat_dir": "fb"}),
        ("bootstrap.sh --arpa lm data lexicon lang out", {"arpa": "lm"}),
        ("make_soft_targets.sh --method pca data ali teacher out", {"method": "pca", "targets_dir": "out"}),
        ("data_to_lhotse.sh data out", {"command": "data-to-lhotse", "manifest_dir": "out"}),
        ("lhotse_to_data.sh --features false recordings supervisions out", {"features": "False"}),
        ("label_cuts.sh --ali_dir ali cuts out", {"ali_dir": "ali", "cuts": "cuts"}),
    ],
)
def test_a_step_takes_kaldis_arguments_and_has_its_exit_status(line, expected, calls):
    script, *arguments = f"steps_py/{line}".split()
    Path("data/log").mkdir()
    done = run(script, *arguments)
    assert done.returncode == 0 and done.stdout.startswith(f"steps_py/{line}\n"), done.stderr
    (call,) = calls()
    assert expected.items() <= call.items()
    Path(f"fail-{call['command']}").touch()
    assert run(script, *arguments).returncode == 1


def test_every_stage_has_a_step_whose_example_is_valid_and_documented(calls):
    manual, covered = (REPOSITORY / "docs/recipes.md").read_text(), set()
    write(Path("data/train/log/make_features.1.log"), [])
    program("bin/queue.pl", 'exec "${@:4}"')  # after --gpu 1 and the log
    for script in sorted(set(Path("steps_py").glob("*.sh")) - {Path("steps_py/common.sh")}):
        assert f"`{script.name}`" in manual
        example = re.search(r"^#  e\.g\.: ((?:.*\\\n)*.*)", script.read_text(), re.MULTILINE)[1]
        done = run(*shlex.split(example.replace("\\\n#", "")))
        assert done.returncode == 0, done.stderr
        covered.add(calls()[0]["command"])
        assert (wrong := run(script)).returncode == 1 and f"Usage: {script}" in wrong.stderr and not calls()
    # A stage goes from directories to a directory.
    stages = {name for name in COMMANDS if re.search(r">.*(-dir|data)>$", _build_parser(name).usage)}
    assert stages - covered == {"check-targets"}


def test_decode_reads_kaldis_config_and_calls_the_recipes_scorer(calls):
    Path("decode.config").write_text("first_beam=16.0 # for another script\nbeam=20.0\nlattice_beam=10.0\n")
    program("local/score.sh", 'echo "$*" >scored')
    options = ["--beam", "9", "--config", "decode.config", "--scoring-opts", "--min-lmwt 4", "--cmd", "run.pl --mem 1G"]
    assert run("steps_py/decode.sh", *options, "graph", "data", "out").returncode == 0
    expected = {"beam": "9.0", "lattice_beam": "10.0", "skip_scoring": "True", "cmd": "run.pl --mem 1G"}
    assert expected.items() <= calls()[0].items()
    assert Path("scored").read_text() == "--cmd run.pl --mem 1G --min-lmwt 4 data graph out\n"
    assert "a;b: local/score.sh cannot take" in run("steps_py/decode.sh", "graph", "data", "a;b").stderr
    assert run("steps_py/decode.sh", "--scorer", "builtin", *options, "graph", "data", "a;b").returncode == 0
    assert {"min_lmwt": "4", "skip_scoring": "False", "decode_dir": "a;b"}.items() <= calls()[0].items()
    assert "end in .mdl" in run("steps_py/decode.sh", "--model", "3.raw", "graph", "data", "out").stderr


def test_a_stage_redoes_only_what_failed_or_changed(calls):
    def commands(*options, status=0):
        assert run("local/run_mfa.sh", *options, *STAGE).returncode == status
        return [call["command"] for call in calls()]

    Path("fail-decode").touch()
    assert commands(status=1) == ["train-mfa", "decode"]
    Path("fail-decode").unlink()
    assert commands() == ["decode"]
    assert commands("--nj", "9", "--cmd", "slurm.pl --mem 4G") == []
    assert commands("--decode-opts", "--beam 9") == ["decode"]
    assert commands("--num-iters", "2") == ["train-mfa", "decode"]
    Path("data/feats.scp").write_text("other features")
    assert commands("--num-iters", "2") == ["train-mfa", "decode"]


@pytest.mark.parametrize("script", sorted(path.name for path in REPOSITORY.glob("local/run_*.sh")))
def test_a_stage_with_no_arguments_fails_as_kaldis_do(script, calls):
    done = run(f"local/{script}")
    assert done.returncode == 1 and not calls(), done.stderr


def test_a_stage_fails_with_1_when_its_command_is_misused(calls):
    Path("fail-train-nnet").touch()
    assert run("local/run_soft_targets.sh", "data", "lang", "ali", "targets", "out").returncode == 1


def test_the_bshmm_stage_adapts_and_prunes(calls):
    assert run("local/run_bshmm.sh", "--prune-share", "0.3", *STAGE).returncode == 0
    _, plain, adapted, pruning, pruned = calls()
    assert (plain["use_mllr"], adapted["use_mllr"], adapted["supervision_dir"]) == ("False", "True", "exp/a b/decode")
    assert (pruning["init_model"], pruning["prune_share"], pruned["model_dir"]) == ("exp/a b", "0.3", "exp/a b_pruned")


def test_a_stage_trains_and_decodes_for_real(experiment, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.chdir(experiment.root)
    options = ["--nj", "1", "--num-gauss", "4", "--num-iters", "2", "--decode-opts", "--acwt 0.2 --decoder builtin"]
    done = run(REPOSITORY / "local/run_mfa.sh", *options, "train", "lang", "ali", "graph", "test", "it's $here")
    assert done.returncode == 0, done.stderr
    assert float(Path("it's $here/decode/scoring_kaldi/best_wer").read_text().split()[1]) < 5


def test_the_steps_go_from_audio_to_an_error_rate(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tones = make_tones(tmp_path)
    write(Path("path.sh"), [f"export PATH={Path(sys.executable).parent}:$PATH"])
    write(Path("conf/mfcc.conf"), ["--num-ceps=10 # picked up as Kaldi's script does"])
    cli("install-steps", ".")
    for line in (
        "make_features.sh --nj 2 --write-utt2num-frames true data exp/make_mfcc mfcc",
        "bootstrap.sh --nj 2 --num_iters 8 --num-gauss 40 data corpus/lexicon.txt lang exp/mono",
    ):
        done = run(*f"steps_py/{line}".split())
        assert done.returncode == 0, done.stderr
    shapes = {utt: feats.shape for utt, feats in read_table("scp:data/feats.scp")}
    assert shapes == {utt: (len(phones), 10) for utt, phones in tones.phones.items()}
    assert len(list(Path("mfcc").glob("raw_mfcc_*.ark"))) == len(list(Path("exp/make_mfcc").glob("*.log"))) == 2
    assert float(cli("decode", "--decoder=builtin", "exp/mono/graph", "data", "exp/mono/decode").out.split()[1]) < 10
    cli("bootstrap", "--num-iters=8", "--num-gauss=40", "data", tones.lexicon, "lang", "exp/one_job")
    assert Path("exp/mono/final.mdl").read_bytes() == Path("exp/one_job/final.mdl").read_bytes()


@pytest.mark.parametrize("path", sorted(REPOSITORY.glob("egs/*/s5/conf/*.opts")), ids=lambda path: path.stem)
def test_the_papers_settings_are_options_of_their_command(path, calls):
    families = {"nnet": "train-nnet", "dnn": "train-nnet", "targets": "prepare-targets", "source": "train-sgmm"}
    families["projection"] = "fit-feature-subspaces"
    command = families.get(path.stem.split("_")[0], f"train-{path.stem}")
    settings = [f"--{name}={value}" for name, value in read_config(path).items()]
    parser = _build_parser(command)
    assert settings and parser.parse_intermixed_args([*settings, *["path"] * parser.usage.count("<")])


@pytest.fixture
def egs(tmp_path, monkeypatch):
    """A copy of the recipes, and a Kaldi that has their directories and nothing else."""
    (tmp_path / "egs").mkdir()
    (tmp_path / "egs/common").symlink_to(REPOSITORY / "egs/common")
    for name in RECIPES:
        (tmp_path / f"egs/{name}/s5").mkdir(parents=True)
        for script in ("run.sh", "cmd.sh", "path.sh"):
            shutil.copy(REPOSITORY / f"egs/{name}/s5/{script}", tmp_path / f"egs/{name}/s5")
        for folder in ("local", "steps", "utils", "conf"):
            stock = tmp_path / "kaldi/egs" / name / {"swbd": "s5c", "ami": "s5b"}.get(name, "s5")
            (stock / folder).mkdir(parents=True)
            (stock / folder / "lang_codes.txt").write_text("GE German\n")
    monkeypatch.setenv("KALDI_ROOT", str(tmp_path / "kaldi"))
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}:/usr/bin:/bin")
    monkeypatch.chdir(tmp_path)
    return tmp_path / "egs"


@pytest.mark.parametrize("name", RECIPES)
def test_a_recipe_names_all_that_is_missing_before_any_work(name, egs, monkeypatch):
    script = egs / name / "s5/run.sh"
    done = run(script, "--corpus", "nowhere")
    assert done.returncode == 1 and "nothing was started" in done.stderr
    assert f"{egs.parent}/nowhere/" in done.stderr and "gmm-est: no such program" in done.stderr
    assert f"{egs.parent}/finished/data/" in run(script, "--reuse", "finished").stderr
    assert not (script.parent / "data").exists() and not (script.parent / "exp").exists()
    assert "my corpus: Kaldi's scripts cannot take" in run(script, "--corpus", "my corpus").stderr
    assert "--typo: no such option" in run(script, "--typo", "1").stderr
    with (script.parent / ".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        assert "another run is at work" in run(script).stderr
    monkeypatch.delenv("KALDI_ROOT")
    (script.parent / "steps").unlink()
    assert "set KALDI_ROOT" in run(script).stderr and "--reuse DIR" in run(script, "--help").stdout
