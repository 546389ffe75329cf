"""local/run_exemplars.sh, and the scripts of egs/fsdd."""

import runpy
import subprocess
from pathlib import Path

import numpy as np
import pytest
import soundfile

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.steps.scoring.details import write_details
from tests.conftest import REPOSITORY

# Records its calls, and makes what the stage reads back.
PROGRAM = """#!/bin/bash
echo "$*" >>calls
[ "$1" != compare ] || exit 0
mkdir -p "${*: -1}/scoring_kaldi/wer_details"
echo "best-of-${*: -2:1}" >"${*: -1}/scoring_kaldi/wer_details/setting"
[ "$1" != make-dictionaries ] || echo "$*" >"${*: -1}/dictionaries"
"""


@pytest.fixture(autouse=True)
def elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stage(*options):
    Path("calls").write_text("")
    script = REPOSITORY / "local/run_exemplars.sh"
    done = subprocess.run([script, *options, "words", "dev", "test", "out"], capture_output=True, text=True)
    return done, [line for line in Path("calls").read_text().splitlines() if not line.startswith("compare")]


@pytest.mark.parametrize(
    ("task", "system", "option"), [("isolated", "dtw", "--distance"), ("connected", "learned", "--word-ins-penalty")]
)
def test_the_test_data_gets_the_tuning_datas_setting(task, system, option):
    for data in map(Path, ("words", "dev", "test")):
        data.mkdir()
        for name in ("feats.scp", "text"):
            (data / name).touch()
    Path("path.sh").write_text("export PATH=$PWD:$PATH\n")
    Path("kaldi-subspace").write_text(PROGRAM)
    Path("kaldi-subspace").chmod(0o755)
    done, calls = stage("--task", task)
    assert done.returncode == 0, done.stderr
    assert f"{option}=best-of-dev " in next(call for call in calls if call.endswith(f" test out/{system}"))
    assert stage("--task", task)[1] == []
    assert len(stage("--task", task, "--dictionary-opts", "--context 3")[1]) == len(calls)
    done, calls = stage("--task", task, "--systems", "hmm")
    assert done.returncode == 1 and "hmm is not one of" in done.stderr and not calls


def test_a_repeat_is_right_only_if_both_are_found(tmp_path):
    pairs = {"a": ("1 1 2", "1 1 2"), "b": ("2 3 3", "2 3"), "c": ("4 4 4", "4 4 4"), "d": ("5 5", "5 6 5")}
    said, heard = ({utt: pair[side].split() for utt, pair in pairs.items()} for side in (0, 1))
    (details := tmp_path / "scoring_kaldi/wer_details").mkdir(parents=True)
    write_details(details, said, heard, {})
    command = ["bash", "-c", '. "$0"; count_repeats .', REPOSITORY / "local/exemplars/common.sh"]
    assert subprocess.check_output(command, text=True) == "3 of 5\n"


def test_joining_uses_each_recording_once_and_keeps_speakers_apart():
    join = runpy.run_path(str(REPOSITORY / "local/exemplars/join_recordings.py"))["join"]
    utts = {f"{speaker}-{n}": 100 * (speaker == "b") + n for speaker in "ab" for n in range(9)}
    Path("data").mkdir()
    for utt, value in utts.items():
        soundfile.write(f"{utt}.wav", np.full(50, value, np.int16), 8000)
    for name, entry in {"wav.scp": "{}.wav".format, "text": utts.get, "utt2spk": lambda utt: utt[0]}.items():
        Path("data", name).write_text("".join(f"{utt} {entry(utt)}\n" for utt in utts))
    join(DataDir("data"), Path("joined"))
    joined = DataDir("joined")
    assert sorted(int(word) for words in joined.text.values() for word in words) == sorted(utts.values())
    for name, path in map(str.split, Path("joined/wav.scp").read_text().splitlines()):
        samples = soundfile.read(path, dtype="int16")[0]
        assert "joined" in name and samples[::50].tolist() == list(map(int, joined.text[name]))
        assert set(samples >= 100) == {joined.utt2spk[name] == "b"}
    soundfile.write("a-1.wav", np.zeros(50, np.int16), 16000)
    soundfile.write("a-2.wav", np.zeros(50, np.int16), 16000)
    with pytest.raises(InputError, match="differ in sampling rate"):
        join(DataDir("data"), Path("joined"))
