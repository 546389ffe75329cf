"""What local/run_far_field.sh asks of kaldi-subspace, which a program that records its calls replaces."""

from pathlib import Path

import pytest

from tests.recipes.test_scripts import calls, program, run  # noqa: F401


@pytest.fixture
def stage(calls):  # noqa: F811
    for folder in ("steps", "utils", "conf", "lang", "test"):
        Path(folder).mkdir()
    for name in ("steps/train_deltas.sh", "conf/mfcc.conf", "ali/final.mdl", "data/wav.scp", "test/wav.scp"):
        Path(name).touch()
    Path("test/feats.scp").touch()
    Path("data/spk2utt").write_text("".join(f"s{n} u{n}\n" for n in range(1, 12)))
    for room, sound in {"a": "a", "b": "b", "c": "c", "a_again": "a"}.items():
        Path(f"{room}.wav").write_text(sound)
    program("bin/gmm-align-compiled", "")
    program("utils/subset_data_dir.sh", 'mkdir -p "$4"; cat "$2" >"$4/spk2utt"')
    with Path("bin/kaldi-subspace").open("a") as recorder:
        recorder.write('[ "$1" = decode ] || exit 0\nbest=${*: -1}/scoring_kaldi/wer_details\nmkdir -p "$best"\n')
        recorder.write('echo 11 >"$best/lmwt"; echo 0.5 >"$best/wip"\n')

    def go(*options):
        rooms = "--train-rooms", "a.wav", "--test-rooms", "b.wav,c.wav"
        return run("local/run_far_field.sh", *rooms, *options, "data", "test", "lang", "ali", "graph", "exp"), calls()

    return go


def test_each_system_learns_from_what_its_name_says_and_only_once(stage):
    options = "--systems", "far_hard far_pca joint_close_hard joint_dictionary_pca", "--seeds", "4 5"
    done, made = stage(*options)
    assert done.returncode == 0, done.stderr
    assert Path("exp/data/dev/spk2utt").read_text() == "s4 u4\ns11 u11\n"
    assert "s4" not in Path("exp/data/train/spk2utt").read_text()

    networks = {
        call["exp_dir"]: (call["data"], call["targets"], call["clean_feats"])
        for call in made
        if call["command"] == "train-nnet"
    }
    far, soft = "exp/data/train_far", "exp/pca_targets"
    assert len(networks) == 9 and networks["exp/close_hard/seed4"] == ("exp/data/train", "None", "None")
    assert networks["exp/far_hard/seed5"] == (far, "None", "None")
    assert networks["exp/far_pca/seed5"] == (far, soft, "None")
    assert networks["exp/joint_close_hard/seed5"] == (far, "None", "exp/data/train")
    assert networks["exp/joint_dictionary_pca/seed5"] == (far, soft, "exp/data/train_dictionary")

    tests = [call for call in made if call["command"] == "decode" and call["data"] == "exp/data/test_far"]
    assert [(call["min_lmwt"], call["max_lmwt"], call["word_ins_penalty"]) for call in tests] == [
        ("11", "11", "(0.5,)")
    ] * 8
    assert {call["command"] for call in stage(*options)[1]} == {"compare-seeds"}


def test_smbr_goes_on_from_its_system_and_on_the_same_speech(stage):
    options = "--systems", "far_pca_smbr close_hard_smbr", "--seeds", "4", "--smbr-opts", "--num-epochs 3"
    done, made = stage(*options)
    assert done.returncode == 0, done.stderr

    def asked(command, *names):
        return [tuple(call[name] for name in names) for call in made if call["command"] == command]

    far, close = "exp/data/train_far", "exp/data/train"
    assert asked("train-nnet", "exp_dir") == [("exp/close_hard/seed4",), ("exp/far_pca/seed4",)]
    assert asked("align", "data", "model_dir") == [(far, "exp/far_pca/seed4"), (close, "exp/close_hard/seed4")]
    assert asked("train-smbr", "data", "ali_dir", "num_epochs") == [
        (far, "exp/far_pca_smbr/seed4/ali", "3"),
        (close, "exp/close_hard_smbr/seed4/ali", "3"),
    ]
    assert {("exp/data/test_far", "exp/far_pca_smbr/seed4"), ("test", "exp/close_hard_smbr/seed4")} < set(
        asked("decode", "data", "model_dir")
    )
    assert {call["command"] for call in stage(*options)[1]} == {"compare-seeds"}


def test_choosing_settings_never_touches_the_test_set(stage):
    done, made = stage("--test", "false", "--systems", "far_hard close_hard", "--seeds", "1")
    assert done.returncode == 0, done.stderr
    assert {call["data"] for call in made if call["command"] == "decode"} == {"exp/data/dev_far", "exp/data/dev"}
    assert not [value for call in made for value in call.values() if "test" in value]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["--test-rooms", "a_again.wav"], "a_again.wav: is a training room too"),
        (["--systems", "far_hard joint_hard"], "there is no system 'joint_hard'"),
        (["--systems", "far_own"], "lang/G.fst: not found"),
        (["--train-rooms", ""], "--train-rooms: give one or more"),
    ],
)
def test_mistakes_are_refused_before_any_work(options, cause, stage):
    done, made = stage("--systems", "far_hard", *options)
    assert done.returncode == 1 and cause in done.stderr and not made and not Path("exp").exists()
