"""A stage that is killed, or runs out of disk, leaves no broken file, and the same command then finishes its work."""

import gzip
import os
import re
import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pytest
from tqdm import tqdm

from kaldi_subspace import read_table
from kaldi_subspace.cli.main import main
from kaldi_subspace.steps.running.work_dir import locked
from tests.experiment import write_entries
from tests.tones import make_tones

INPUTS = "train lang ali out"
DECODE = "decode --decoder=builtin --model-dir=ali --acwt=0.2 --min-lmwt=5 --max-lmwt=5 --word-ins-penalty=0"
STAGES = {
    "mfa": f"train-mfa --num-gauss=4 --num-iters=3 {INPUTS}",
    "sgmm": f"train-sgmm --num-gauss=4 --num-iters=4 --phn-dim=4 {INPUTS}",
    "plda": f"train-plda --num-gauss=4 --num-iters=2 --splice=1 {INPUTS}",
    "bshmm": f"train-bshmm --num-gauss=12 --num-iters=2 {INPUTS}",
    "nnet": f"train-nnet --num-layers=1 --hidden-dim=8 --num-epochs=3 --num-threads=1 {INPUTS}",
    "targets": "prepare-targets --method=pca --correct-only=false train ali teacher out",
    "decode": f"{DECODE} graph test out",
    "fmllr": f"{DECODE} --use-fmllr=true graph test out",
    "features": "make-features out",
    "bootstrap": "bootstrap --num-iters=3 --num-gauss=20 tones/data tones/corpus/lexicon.txt out/lang out/mono",
}
LAST_WRITTEN = ("final.mdl", "targets.scp", "scoring_kaldi/best_wer", "feats.scp", "mono/final.mdl")
OUT = Path("out")


@pytest.fixture
def recipe(experiment, monkeypatch):
    """The working directory, with an nnet1 teacher whose programs look its posteriors up in files."""
    monkeypatch.chdir(experiment.root)
    rng = np.random.default_rng(0)
    for folder in ("teacher", "bin"):
        Path(folder).mkdir()
    Path("teacher/final.nnet").touch()
    for utt, ids in experiment.alignments().items():
        write_entries(Path("teacher", f"{utt}.ark"), {utt: rng.dirichlet(np.ones(8), len(ids)).astype(np.float32)})
    program("bin/copy-feats", 'sed "s#^#teacher/#; s# .*#.ark#" "${1#scp:}"')
    program("bin/nnet-forward", "xargs cat")
    monkeypatch.setenv("PATH", f"{Path('bin').absolute()}{os.pathsep}{os.environ['PATH']}")
    return experiment


def program(path, code):
    Path(path).write_text(f"#!/bin/sh\n{code}\n")
    Path(path).chmod(0o755)


def products():
    """Every file that a user or a later stage might read."""
    files = {}
    for path in OUT.rglob("*"):
        name = path.relative_to(OUT)
        hidden = any(part.startswith(".") for part in name.parts)
        if path.is_file() and not hidden and not {"log", "work", "checkpoint", "epochs.json"} & set(name.parts):
            if path.suffix == ".npz":  # a zip file holds times
                with zipfile.ZipFile(path) as archive:
                    files[str(name)] = {member: archive.read(member) for member in archive.namelist()}
            else:
                files[str(name)] = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
    return files


def in_a_child(command, prepare):
    """The exit status, and the log. A fork starts at once, with the kernels loaded."""
    reader, writer = os.pipe()
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        pid = os.fork()
    if not pid:
        status = 99
        try:
            sys.stderr = open(writer, "w", buffering=1)  # noqa: SIM115
            tqdm.set_lock(threading.RLock())  # its own is shared with the parent, and a kill would leave it held
            prepare()
            status = main(command.split())
        finally:
            os._exit(status)
    os.close(writer)
    with open(reader) as log:
        text = log.read()
    return os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]), text


def on_each_change(action):
    """Calls `action` just before anything in the output directory is written, renamed or removed."""

    def hook(event, arguments):
        writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
        if writes or event in ("os.rename", "os.remove", "os.link", "os.mkdir", "os.rmdir"):
            action()

    sys.addaudithook(hook)


def kill_at(moment):
    changes = iter(range(10**6))
    on_each_change(lambda: next(changes) == moment and os.kill(os.getpid(), signal.SIGKILL))


def undisturbed(name, cli):
    if name == "nnet":
        pytest.importorskip("torch")
    if name in ("features", "bootstrap"):
        make_tones(Path("tones").absolute(), utterances=3)
    if name == "bootstrap":
        cli("make-features", "tones/data")
    start_again(name)
    cli(*STAGES[name].split())
    expected = products()
    start_again(name)
    return expected


def start_again(name):
    shutil.rmtree(OUT, ignore_errors=True)
    if name == "features":  # its output directory is its input
        shutil.copytree("tones/data", OUT, dirs_exist_ok=True)


def iterations(log):
    return re.findall(r"\) (iteration \d+|epoch \d+|fitted|job \d+:)", log)


def check_and_finish(name, expected, cli):
    left = products()
    assert left.items() <= expected.items()
    last = next(path for path in LAST_WRITTEN[::-1] if path in expected)
    assert last not in left or left == expected
    log = cli(*STAGES[name].split()).err
    assert products() == expected
    assert {path.name for path in OUT.rglob(".*")} <= {".lock", ".bootstrap"}
    start_again(name)
    return last in left, log


@pytest.mark.parametrize("name", STAGES)
def test_a_kill_at_any_moment_loses_no_finished_work(name, recipe, cli):
    expected = undisturbed(name, cli)
    _, log = in_a_child(STAGES[name], lambda: on_each_change(lambda: print("CHANGE", file=sys.stderr)))
    start_again(name)
    count = min(int(os.environ.get("KILLS", 10 if name in ("mfa", "decode", "features") else 3)), log.count("CHANGE"))
    for moment in np.random.default_rng(0).choice(log.count("CHANGE"), count, replace=False):
        status, before = in_a_child(STAGES[name], lambda moment=moment: kill_at(moment))
        assert status == -signal.SIGKILL, before
        was_finished, after = check_and_finish(name, expected, cli)
        # The step that was being saved may be done twice.
        assert was_finished or len(iterations(before) + iterations(after)) <= len(iterations(log)) + 1, moment


def with_room(command, room):
    """The file that the command's one error line names, when no file can grow beyond `room` bytes."""
    status, log = in_a_child(command, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (room, room)))
    assert status == 1 and log.count("ERROR") == 1 and "Traceback" not in log, log
    named = re.search(r"^ERROR \(\S+\) (.+): cannot write: File too large", log, re.MULTILINE)
    assert named, log
    return named[1]


@pytest.mark.parametrize("name", ["mfa", "nnet", "targets", "decode", "features", "bootstrap"])
def test_a_full_disk_is_one_line_with_the_file_and_leaves_nothing_broken(name, recipe, cli):
    expected = undisturbed(name, cli)
    for room in (100, 1500):
        assert re.search(rf"(^|[/ ])out\b|{tempfile.gettempdir()}|/proc/self/fd", with_room(STAGES[name], room))
        check_and_finish(name, expected, cli)


def test_a_job_that_fills_the_disk_names_its_file(recipe):
    assert re.fullmatch(r"out/work/frames\.[12]", with_room(f"{STAGES['mfa']} --nj=2", 5000))


def test_old_features_outlast_a_full_disk(recipe, cli):
    expected = undisturbed("features", cli)
    cli(*STAGES["features"].split())
    assert "raw_mfcc_out.1.ark" in with_room("make-features --num-ceps=9 out", 5000)
    assert products() == expected


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")
def test_a_log_that_cannot_be_written_is_one_error_line(recipe, cli):
    (OUT / "log").mkdir(parents=True)
    (OUT / "log/train.log").symlink_to("/dev/full")
    assert "out/log/train.log: cannot write: No space left" in cli(*STAGES["mfa"].split(), check=False).error


@pytest.mark.parametrize("name", ["nnet", "targets", "decode"])
def test_a_second_run_in_one_directory_is_refused(name, recipe, cli):
    if name == "nnet":
        pytest.importorskip("torch")
    with locked(OUT):
        assert "another run" in cli(*STAGES[name].split(), check=False).error


@pytest.mark.parametrize(
    ("name", "change"),
    [("decode", "--lattice-beam=30"), ("decode", "features"), ("targets", "--variability=30"), ("targets", "teacher")],
)
def test_kept_work_does_not_serve_other_inputs_or_options(name, change, recipe, cli):
    old = undisturbed(name, cli)
    blocked = OUT / ("wer_5_0.0" if name == "decode" else "counts")
    (blocked / "in the way").mkdir(parents=True)
    cli(*STAGES[name].split(), check=False)
    if name == "decode":
        assert list(OUT.glob("log/.passes/*/piece.1.1.gz"))
    else:
        assert (OUT / "targets.1.ark").exists()
    shutil.rmtree(blocked)
    if change == "features":
        feats = {utt: matrix[::-1] for utt, matrix in read_table(Path("test/feats.scp"))}
        write_entries(Path("test/feats.ark"), feats)
    elif change == "teacher":
        write_entries(Path("teacher/s1-0.ark"), {utt: rows[::-1] for utt, rows in read_table(Path("teacher/s1-0.ark"))})
    options = [change] * change.startswith("--")
    cli(*STAGES[name].split(), *options)
    resumed = products()
    shutil.rmtree(OUT)
    cli(*STAGES[name].split(), *options)
    assert resumed == products() != old


def test_a_killed_stage_keeps_its_finished_jobs_and_its_queued_job_is_stopped(recipe, cli):
    # Like run.pl, but one job after the other.
    program(
        "bin/launch.pl",
        'log=$2; shift 2; for n in 1 2; do $(echo "$@" | sed s/JOB/$n/) >"${log%JOB.log}$n.log" 2>&1; '
        "done; touch launcher_ended",
    )
    expected = cli(*STAGES["decode"].split()).out
    shutil.rmtree(OUT)
    *lines, last = Path("test/feats.scp").read_text().splitlines()
    write_entries(Path("one.ark"), {"x": dict(read_table(Path("test/feats.scp")))[last.split()[0]]})
    stall = "while [ -e stall ]; do touch stalled; sleep 0.1; done; tail -c +3 one.ark |"
    Path("test/feats.scp").write_text("\n".join([*lines, f"{last.split()[0]} {stall}\n"]))
    Path("stall").touch()
    command = [*STAGES["decode"].split(), "--nj=2", "--cmd=launch.pl"]
    try:
        with subprocess.Popen([sys.executable, "-m", "kaldi_subspace", *command]) as stage:
            while not Path("stalled").exists() and stage.poll() is None:
                time.sleep(0.05)
            stage.kill()
        assert stage.returncode == -signal.SIGKILL and not Path("launcher_ended").exists()
        program("bin/closed.pl", "echo no queue today >&2; exit 1")
        refused = cli(*command, "--cmd=closed.pl", check=False)
        assert "started no job" in refused.error and "no queue today" in refused.error
        assert "withdrawn by a later run" in Path("out/log/decode.2.log").read_text()
    finally:
        Path("stall").unlink()
    outcome = cli(*command)
    assert "keeping the work of 1 of 2 jobs" in outcome.err and outcome.out == expected
    assert "log-likelihood" not in Path("out/log/decode.1.log").read_text()
