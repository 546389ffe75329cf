"""Kaldi's own queue.pl, over a stand-in for Grid Engine that runs the array jobs here."""

import os
from pathlib import Path

import pytest

from tests.recipes.test_scripts import program

DECODE = ["decode", "--decoder=builtin", "--model-dir=ali", "--acwt=0.2", "--nj=2"]


@pytest.fixture
def grid(kaldi, experiment, monkeypatch):
    monkeypatch.chdir(experiment.root)
    # A job has none of our environment, and would round differently with other BLAS kernels than ours.
    kernels = os.environ.get("OPENBLAS_CORETYPE")
    Path("path.sh").write_text(f"export OPENBLAS_CORETYPE={kernels}\n" if kernels else "")
    Path("bin").mkdir()
    Path("bin/qsub").symlink_to(Path(__file__).with_name("qsub.sh"))
    program("bin/qstat", "exit 0")
    Path("out/q/sync").mkdir(parents=True)  # queue.pl would make it, and sleep for five seconds
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}{os.pathsep}{os.environ['PATH']}")
    return experiment


def test_queued_jobs_train_the_model_of_local_ones(grid, cli):
    command = ["train-ubm", "--num-iters=1", "--nj=2", 4, "train", "lang", "ali"]
    cli(*command, "local")
    cli(*command, "out", "--cmd=queue.pl --mem 2G")
    assert Path("out/final.ubm").read_bytes() == Path("local/final.ubm").read_bytes()
    submissions = Path("submissions").read_text().splitlines()
    assert len(submissions) == len(list(Path("out/log").glob("*.2.log"))) > 1
    assert all("mem_free=2G" in line and "-t 1:2" in line for line in submissions)
    assert "with status 0" in Path("out/log/acc.0.2.log").read_text()


def test_a_failed_queued_job_fails_the_stage_and_names_its_log(grid, cli):
    *lines, last = Path("test/feats.scp").read_text().splitlines()
    Path("test/feats.scp").write_text("\n".join([*lines, f"{last.split()[0]} false |\n"]))
    error = cli(*DECODE, "--cmd=queue.pl", "graph", "test", "out", check=False).error
    assert last.split()[0] in error and "out/log/decode.2.log" in error
    assert "with status 1" in Path("out/log/decode.2.log").read_text()


def test_a_refused_submission_gives_the_queues_reason(grid, cli):
    error = cli(*DECODE, "--cmd=queue.pl -P nobody", "graph", "test", "out", check=False).error
    assert "started no job" in error and 'invalid option argument "-P"' in error


def test_a_working_directory_that_queue_pl_cannot_take_is_refused(grid, cli, monkeypatch):
    Path("my recipe").mkdir()
    monkeypatch.chdir("my recipe")
    error = cli(*DECODE, "--cmd=queue.pl", "--model-dir=../ali", "../graph", "../test", "out", check=False).error
    assert "my recipe: " in error and "queue.pl cannot take" in error
