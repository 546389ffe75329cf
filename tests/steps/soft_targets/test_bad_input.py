import errno
import io
import json
import os
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import csr_array

INPUTS = "ark:logs.ark", "ark:ali.ark"


@pytest.fixture
def refusal(cli, teacher):
    """Runs a command that must fail and leave no file behind, and returns its error line."""
    cli("fit-subspaces", *INPUTS, "subspaces")

    def run(*arguments):
        before = set(os.listdir())
        error = cli(*arguments, check=False).error
        assert set(os.listdir()) == before
        return error

    return run


@pytest.fixture(params=["fit-subspaces", "make-soft-targets"])
def refusal_of_tables(request, refusal):
    if request.param == "fit-subspaces":
        return lambda *tables: refusal("fit-subspaces", *tables, "out")
    return lambda *tables: refusal("make-soft-targets", "--counts=counts", "subspaces", *tables, "ark,scp:out,out.scp")


def with_frame(value):
    return lambda logs: np.where(np.arange(len(logs))[:, None] == 4, np.float32(value), np.exp(logs))


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda logs: logs + np.log(np.float32(130)), "--use-priors=false"),
        (lambda logs: logs * 3 - 50, "--class-frame-counts"),
        (lambda logs: logs[:-1], "86 frames, but 87 in ark:ali.ark"),
        (lambda logs: logs[::3], "29 frames, but 87 in ark:ali.ark; the teacher's output looks subsampled by 3"),
        (lambda logs: logs[:, :-1], "129 pdfs, but"),
        (lambda logs: logs[0], "as a matrix or a Posterior"),
        (with_frame(np.nan), "frame 4 holds nan"),
        (with_frame(np.inf), "frame 4 holds inf"),
        (with_frame(0), "frame 4 is empty"),
        (with_frame(1), "frame 4 sums to 130"),
    ],
)
def test_a_bad_utterance_is_named(teacher, refusal_of_tables, spoil, message):
    table = teacher.write("bad.ark", {**teacher.logs, "utt7": spoil(teacher.logs["utt7"])})
    error = refusal_of_tables(table, INPUTS[1])
    assert "bad.ark: utt7: " in error and message in error


@pytest.mark.parametrize(("shift", "message"), [(130, "pipe them through ali-to-pdf"), (-9, "-9 is not a pdf-id")])
def test_ids_that_are_not_pdfs(teacher, refusal_of_tables, shift, message):
    table = teacher.write("ids.ark", {**teacher.alignment, "utt7": teacher.alignment["utt7"] + shift}, "int-vector")
    error = refusal_of_tables(INPUTS[0], table)
    assert "ids.ark: utt7: " in error and message in error


def test_broken_tables(refusal_of_tables):
    assert "twice" in refusal_of_tables("ark:cat logs.ark logs.ark |", INPUTS[1])
    assert "twice" in refusal_of_tables(INPUTS[0], "ark:cat ali.ark ali.ark |")
    assert "no frames" in refusal_of_tables("ark:/dev/null", INPUTS[1])
    assert "20 of 20" in refusal_of_tables(INPUTS[0], "ark:/dev/null")
    assert "exit 3" in refusal_of_tables("ark:cat logs.ark; exit 3 |", INPUTS[1])
    assert "no such directory" in refusal_of_tables(INPUTS[0], "exp/ali")


def test_skipped_utterances_are_counted_and_bounded(cli, teacher, refusal_of_tables):
    entries = list(teacher.alignment.items())
    assert "3 of 20" in refusal_of_tables(INPUTS[0], teacher.write("some.ark", dict(entries[3:]), "int-vector"))
    outcome = cli("make-soft-targets", "--max-skipped=0.16", "subspaces", INPUTS[0], "ark:some.ark", "ark:targets.ark")
    assert "WARNING" in outcome.err and "3 of 20" in outcome.err
    assert len(teacher.targets()) == sum(len(pdfs) for _, pdfs in entries[3:])


def test_a_teacher_that_never_agrees(teacher, refusal):
    table = teacher.write("hot.ark", {"utt7": np.eye(130, dtype=np.float32)[[99] * 87]})
    assert "one tree" in refusal("fit-subspaces", table, INPUTS[1], "out")


def test_posterior_tables_need_the_number_of_pdfs(teacher, refusal):
    table = teacher.write("post.ark", {"utt7": csr_array(np.exp(teacher.logs["utt7"]))}, "posterior")
    assert "--num-pdfs" in refusal("make-plain-targets", table, "ark:out")
    assert "id 129" in refusal("make-plain-targets", "--num-pdfs=100", table, "ark:out")


def test_options_that_do_not_fit(refusal):
    assert "--temperature=1," in refusal("make-soft-targets", "--temperature=2", "subspaces", *INPUTS, "ark:out")
    assert "--method dictionary" in refusal("enhance-posteriors", "subspaces", INPUTS[0], "ark:out")
    assert "--temp-dir" in refusal("fit-subspaces", "--temp-dir=absent", *INPUTS, "out")
    assert "absent/counts" in refusal("make-plain-targets", "--counts=absent/counts", INPUTS[0], "ark:out")


def test_a_full_disk_while_spilling(refusal, monkeypatch):
    class Full(io.BytesIO):
        def write(self, data):
            raise OSError(errno.ENOSPC, "No space left on device")

    real = tempfile.TemporaryFile
    monkeypatch.setattr(tempfile, "TemporaryFile", lambda dir=None: io.BufferedRandom(Full()) if dir else real())
    assert "No space left on device; change --temp-dir" in refusal("fit-subspaces", "--memory=1", *INPUTS, "out")


def test_damaged_and_newer_subspaces(refusal):
    def error():
        return refusal("make-soft-targets", "bad", *INPUTS, "ark:out")

    whole = Path("subspaces").read_bytes()
    for content in (b"", whole[:-100], Path("logs.ark").read_bytes()):
        Path("bad").write_bytes(content)
        assert "bad: not a file written by fit-subspaces" in error()
    Path("bad").write_bytes(whole[:1500] + b"\xff\x00\xff" + whole[1503:])
    assert "pdf 0 is damaged" in error()
    with zipfile.ZipFile("subspaces") as source, zipfile.ZipFile("bad", "w") as newer:
        newer.writestr("header.json", json.dumps({**json.loads(source.read("header.json")), "version": 2}))
    assert "version 2" in error()
