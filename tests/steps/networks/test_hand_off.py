import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace.io.objects import read_object, write_object
from kaldi_subspace.io.tables import read_table
from kaldi_subspace.steps.model_files import load_model

REPOSITORY = Path(__file__).resolve().parents[3]


def targets_in(table):
    return {utt: rows.to_sparse(8).toarray() for utt, rows in read_table(table, "posterior")}


def script(name, *arguments):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    command = [REPOSITORY / name, *arguments]
    return subprocess.run(command, capture_output=True, text=True, env=os.environ | {"PATH": path})


@pytest.fixture
def targets(toy):
    """A targets directory of one-hot rows."""
    toy.write_targets(np.eye(8))
    return Path("targets")


@pytest.fixture
def fake_nnet1(toy, tmp_path, monkeypatch):
    """An nnet1 directory, and programs in place of Kaldi's, whose nnet-forward runs the given shell code."""

    def install(forward):
        for folder in ("bin", "nnet1"):
            Path(folder).mkdir(exist_ok=True)
        Path("nnet1/final.nnet").touch()
        for name, code in (("copy-feats", ":"), ("nnet-forward", forward)):
            Path("bin", name).write_text(f"#!/bin/sh\n{code}\n")
            Path("bin", name).chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path / 'bin'}{os.pathsep}{os.environ['PATH']}")

    return install


def test_the_scripts_go_from_a_teacher_to_a_student_through_awkward_paths(toy, cli):
    teacher, out, student = "it's a $(touch hit) teacher", "the `touch hit` targets", "a student"
    toy.train(teacher)
    toy.write_alignments(list(toy.pdfs)[:0:-1])
    done = script("steps_py/make_soft_targets.sh", "--nj", "2", "--temperature=2", "data", "ali", teacher, out)
    assert done.returncode == 0, done.stderr
    assert "no alignment for 1 of the 20" in done.stderr

    cli("compute-posteriors", teacher, "data", "ark:posteriors.ark")
    cli("fit-subspaces", "--temperature=2", "ark:posteriors.ark", "ali", "subspaces.npz")
    cli("make-soft-targets", "--counts=counts", "subspaces.npz", "ark:posteriors.ark", "ali", "ark:direct.ark")
    staged, direct = targets_in(Path(out, "targets.scp")), targets_in("ark:direct.ark")
    assert list(staged) == sorted(direct)
    np.testing.assert_allclose(np.vstack(list(staged.values())), np.vstack(list(direct.values())), atol=0.011)
    np.testing.assert_allclose(read_object(Path(out, "counts")), read_object("counts"), atol=0.05)

    done = script("local/run_soft_targets.sh", *toy.small, "--held-out", "0", "data", "lang", "ali", out, student)
    assert done.returncode == 0, done.stderr
    np.testing.assert_allclose(load_model(student).counts + 0.5, read_object("counts"), atol=0.05)
    assert not Path("hit").exists()


def test_unheard_teachers_label_what_the_base_targets_lack(toy, targets, cli):
    for name, speakers in (("first", "s0\ns1\n"), ("second", "s2\ns3\n")):
        Path("speakers").write_text(speakers)
        toy.train(name, "--held-out-speakers=speakers")
        cli("compute-posteriors", name, "data", f"ark:{name}.ark")
    scp = targets / "targets.scp"
    scp.write_text("".join(line for line in scp.read_text().splitlines(True) if line.startswith("s1")))
    write_object(targets / "counts", np.vstack(list(targets_in(scp).values())).sum(axis=0) + 0.5)
    Path("ali/ali.1.gz").unlink()

    options = "--method=plain", "--precision=5", "--base-targets=targets"
    cli("prepare-targets", *options, "data", "ali", "first,second", "out")
    made, first, second = (
        targets_in("scp:out/targets.scp"),
        *(dict(read_table(f"ark:{n}.ark")) for n in ("first", "second")),
    )
    assert list(made) == list(toy.pdfs)
    for utt, rows in made.items():
        expected = {"s0": first[utt], "s1": np.eye(8)[toy.pdfs[utt]]}.get(utt[:2], second[utt])
        np.testing.assert_allclose(rows, expected, atol=1e-4)
    np.testing.assert_allclose(read_object("out/counts"), np.vstack(list(made.values())).sum(axis=0) + 0.5, rtol=1e-4)
    error = cli("prepare-targets", *options, "data", "ali", "first,first", "out", check=False).error
    assert "s2 is in no teacher's held_out_speakers" in error


@pytest.mark.parametrize(
    ("forward", "cause"),
    [
        ("printf 's0-0 [\\n0.5 0.5 ]\\n'", "has 2 outputs, but ali has 8 pdfs"),
        ("printf 's0-0 [\\n1 0 0 0 0 0 0 0 ]\\n'; exit 3", "status 3"),
        ("printf 's0-0 [\\n1 0 0 0 0 0 0 0 ]\\n'", "no targets for 19 of the 20"),
    ],
)
def test_a_teacher_that_misfits_fails_or_drops_utterances_is_refused(forward, cause, fake_nnet1, cli):
    fake_nnet1(forward)
    assert cause in cli("prepare-targets", "--method=plain", "data", "ali", "nnet1", "out", check=False).error
    assert not Path("out/targets.scp").exists()


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [("frame_subsampling_factor", "3", "chain model"), ("ivector_dim", "100", "give --ivector")],
)
def test_what_a_teacher_needs_is_named(name, text, cause, fake_nnet1, cli):
    fake_nnet1(":")
    Path("nnet1", name).write_text(text)
    assert cause in cli("prepare-targets", "data", "ali", "nnet1", "out", check=False).error


@pytest.mark.parametrize(("shape", "cause"), [((3, 2), "has 6 pdfs, but ali has 8"), ((2, 4), "another tree")])
def test_a_teacher_or_targets_on_another_tree_are_refused(shape, cause, toy, targets, fake_nnet1, cli):
    fake_nnet1(":")
    toy.write_model("nnet1", *shape)
    toy.write_model(targets, *shape)
    assert cause in cli("prepare-targets", "data", "ali", "nnet1", "out", check=False).error
    assert cause in toy.train("exp", "--targets", targets, check=False).error


def test_a_directory_without_a_network_is_no_teacher(toy, cli):
    assert "ali: is no teacher" in cli("prepare-targets", "data", "ali", "ali", "out", check=False).error


def test_check_targets_finds_what_kaldi_would_pass_over(toy, targets, cli):
    def error():
        return cli("check-targets", "data", "ali", targets, check=False).error

    cli("check-targets", "data", "ali", targets)
    scp = targets / "targets.scp"
    lines = scp.read_text().splitlines(True)
    scp.write_text("".join(reversed(lines)))
    assert "out of order" in error()
    scp.write_text("".join([lines[1].replace("s0-1", "s0-0"), *lines[1:]]))
    assert f"s0-0: {len(toy.pdfs['s0-1'])} frames of targets, but {len(toy.pdfs['s0-0'])} of features" in error()
    scp.write_text("".join(lines[:10]))
    assert "no targets for 10 of the 20" in error()
    write_object(targets / "counts", np.ones(7))
    assert "counts: has 7 pdfs, but ali has 8" in error()
    toy.write_model("lang", 5)
    shutil.copy("lang/tree", "ali")
    assert "tree: has 10 pdfs" in error()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--student", "nnet2", "data", "lang", "ali", "targets", "exp"], "must be torch, nnet1 or nnet3"),
        (["--student=nnet1", "data", "lang", "ali", "targets", "exp"], "from a Kaldi recipe directory"),
        (["--student=nnet3", "data", "lang", "ali", "targets", "a;b"], "cannot take a path"),
        (["--student", "nnet1", "data", "lang", "ali", "targets"], "Usage:"),
    ],
)
def test_the_student_script_explains_a_wrong_call(arguments, cause, targets):
    done = script("local/run_soft_targets.sh", *arguments)
    assert done.returncode != 0 and cause in done.stderr


def test_kaldi_students_give_an_unseen_pdf_the_average_prior(tmp_path):
    write_object(tmp_path / "counts", np.array([10.5, 0.5, 0.75, 8.25]), binary=False)
    code = f". '{REPOSITORY}/local/soft_targets/common.sh'; prior_counts . >priors"
    subprocess.run(["bash", "-c", code], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(read_object(tmp_path / "priors"), [10.5, 5, 0.75, 8.25])
