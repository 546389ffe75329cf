import os
import subprocess
from pathlib import Path

SCRIPT = Path(__file__).resolve().parents[3] / "local/compare_students.sh"

# In place of kaldi-subspace: notes the command, and leaves the files that mark a stage as finished.
RECORDER = """#!/usr/bin/env bash
echo "$*" >>commands
[ "$1" = compare-seeds ] && exit
mkdir -p "${!#}/scoring_kaldi"
touch "${!#}"/{final.mdl,targets.scp,scoring_kaldi/best_wer}
"""


def test_each_student_gets_its_teacher_and_finished_work_is_kept(tmp_path):
    (tmp_path / "kaldi-subspace").write_text(RECORDER)
    (tmp_path / "kaldi-subspace").chmod(0o755)
    (tmp_path / "data").mkdir()
    (tmp_path / "data/spk2utt").write_text("a a1\nb b1\nc c1\n")

    def run(*options):
        (tmp_path / "commands").write_text("")
        students = "--students", "plain, unheard pca --variability 50", "--untranscribed", "all"
        command = [SCRIPT, *students, *options, "data", "lang", "ali", "graph", "test", "x"]
        environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}"}
        done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
        return (tmp_path / "commands").read_text().splitlines(), done.stderr

    commands, _ = run("--seeds", "1")
    pca = "x/unheard_pca_variability_50"
    assert [line.removeprefix("prepare-targets --method ") for line in commands if line.startswith("prepare")] == [
        "plain data ali x/hard/seed1 x/plain/targets",
        "plain --base-targets x/plain/targets all ali x/plain/seed1 x/plain_semi/targets",
        f"pca --variability 50 data ali x/half0,x/half1 {pca}/targets",
        f"plain --base-targets {pca}/targets all ali {pca}/seed1 {pca}_semi/targets",
    ]
    assert [(tmp_path / f"x/half{n}.spk").read_text() for n in (0, 1)] == ["b\n", "a\nc\n"]

    commands, _ = run("--seeds", "1 2")
    assert len(commands) == 11 and all("seed2" in line for line in commands)
    assert f"train-nnet --targets {pca}_semi/targets --seed 2 all lang ali {pca}_semi/seed2" in commands
    assert commands[-1].startswith("compare-seeds x/hard/seed1/decode,x/hard/seed2/decode x/plain/seed1/decode,")

    commands, error = run("--network-opts", "--hidden-dim 9")
    assert not commands and "other settings" in error
