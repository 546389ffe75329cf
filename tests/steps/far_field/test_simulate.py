from pathlib import Path

import numpy as np
import pytest
import soundfile

from kaldi_subspace.io.tables import read_table
from kaldi_subspace.io.text import read_keyed_lines

SPANS = {"a-1": (0, 4000), "a-2": (4000, 9000), "b-1": (9000, 16000)}


@pytest.fixture
def speech(tmp_path, monkeypatch):
    """Three utterances of one recording, a room that only delays, and one with an echo."""
    monkeypatch.chdir(tmp_path)
    samples = np.random.default_rng(0).normal(0, 1000, 16000).astype(np.int16)
    soundfile.write("speech.wav", samples, 8000)
    soundfile.write("delay.wav", np.eye(900)[800] / 2, 8000)
    soundfile.write("an echo.wav", np.stack([np.eye(900)[[300, 700]].T @ [0.5, 0.25], np.ones(900) / 2], axis=1), 8000)
    Path("data").mkdir()
    Path("data/wav.scp").write_text("rec speech.wav\n")
    Path("data/segments").write_text("".join(f"{u} rec {a / 8000} {b / 8000}\n" for u, (a, b) in SPANS.items()))
    Path("data/utt2spk").write_text("".join(f"{utt} {utt[0]}\n" for utt in SPANS))
    Path("data/text").write_text("a-1 one\na-2\nb-1 two words\n")
    return {utt: samples[slice(*span)].astype(float) for utt, span in SPANS.items()}


def heard(directory="far"):
    return {utt: wave.samples.astype(float) for utt, wave in read_table(f"scp:{directory}/wav.scp", "wave")}


def test_each_copy_is_in_the_next_room_and_keeps_its_timing(speech, cli):
    cli("simulate-distant", "--rooms=delay.wav,an echo.wav", "--num-copies=2", "data", "far")
    waves, twins = heard(), read_keyed_lines("far/utt2close")
    assert twins == {f"far{copy}-{utt}": utt for copy in (1, 2) for utt in SPANS}
    for utt, twin in twins.items():
        echo = utt[:6] in ("far1-b", "far2-a")
        expected = speech[twin] + 0.5 * echo * np.pad(speech[twin], (400, 0))[:-400]
        np.testing.assert_allclose(waves[utt], expected * speech[twin].std() / expected.std(), atol=0.51)
        assert ("echo" in read_keyed_lines("far/utt2condition")[utt]) == echo
    assert read_keyed_lines("far/text")["far2-b-1"] == "two words"
    assert read_keyed_lines("far/spk2utt")["far2-a"] == "far2-a-1 far2-a-2"


@pytest.mark.parametrize("noise", ["--noise-color=pink", "--noises=hum.wav"])
def test_the_ratios_are_those_asked_for(noise, speech, cli):
    soundfile.write("hum.wav", np.sin(np.arange(800) * np.pi / 8) / 2, 8000)
    cli("simulate-distant", "--snrs=20,-5", "--prefix=", noise, "data", "far")
    added = {utt: samples - speech[utt] for utt, samples in heard().items()}
    ratios = [20 * np.log10(speech[utt].std() / added[utt].std()) for utt in SPANS]
    assert ratios == pytest.approx([20, -5, 20], abs=0.01)
    assert (abs(np.fft.rfft(added["a-1"])).argmax() == 250) == ("hum" in noise)


def test_the_noise_follows_the_seed_and_not_the_jobs(speech, cli):
    for name, option in {"far": "--nj=1", "jobs": "--nj=2", "other": "--seed=1"}.items():
        cli("simulate-distant", "--snrs=10", option, "data", name)
    far, jobs, other = (heard(name)["far1-a-2"] for name in ("far", "jobs", "other"))
    assert (far == jobs).all() and (far != other).mean() > 0.9


def test_features_have_the_same_frames_and_a_rerun_withdraws_them(speech, cli):
    cli("simulate-distant", "--rooms=an echo.wav", "--snrs=10", "data", "far")
    for name in ("data", "far"):
        cli("make-features", name)
    frames = [list(read_keyed_lines(f"{name}/utt2num_frames").values()) for name in ("data", "far")]
    assert frames[0] == frames[1]
    cli("simulate-distant", "--snrs=0", "data", "far")
    assert not Path("far/feats.scp").exists()


def test_kaldi_reads_the_directory(speech, cli, kaldi):
    cli("simulate-distant", "--snrs=10", "--num-copies=11", "data", "far")
    Path("utils").symlink_to(Path(kaldi("which validate_data_dir.sh").decode().strip()).parent)
    kaldi("utils/validate_data_dir.sh --no-feats far")
    assert kaldi("wav-to-duration scp:far/wav.scp ark,t:-").split()[:2] == [b"far1-a-1", b"0.5"]


@pytest.mark.parametrize(
    ("options", "causes"),
    [
        (["--rooms=fast.wav"], ["fast.wav", "16000 Hz", "rec in data/wav.scp", "8000 Hz"]),
        (["--snrs=5", "--noises=fast.wav"], ["fast.wav", "16000 Hz", "8000 Hz"]),
        (["--rooms=silent.wav"], ["silent.wav: is empty or silent"]),
        (["--rooms=data/text"], ["data/text: is not WAV or FLAC"]),
        (["--rooms=absent.wav"], ["absent.wav"]),
        ([], ["give --rooms, --snrs or both"]),
        (["--snrs=nan"], ["--snrs must be numbers"]),
        (["--snrs=5", "--prefix=", "--num-copies=2"], ["needs a --prefix"]),
    ],
)
def test_bad_input_is_refused_before_any_output(options, causes, speech, cli):
    soundfile.write("fast.wav", np.ones(9) / 2, 16000)
    soundfile.write("silent.wav", np.zeros(9), 8000)
    error = cli("simulate-distant", *options, "data", "far", check=False).error
    assert all(cause in error for cause in causes) and not Path("far").exists()


def test_a_later_recording_of_another_rate_leaves_no_wav_scp(speech, cli):
    soundfile.write("fast.wav", np.ones(16000) / 2, 16000)
    for name, line in {"wav.scp": "late fast.wav", "segments": "c-1 late 0 1", "utt2spk": "c-1 c"}.items():
        Path("data", name).write_text(Path("data", name).read_text() + line + "\n")
    assert (
        "late in data/wav.scp is 16000"
        in cli("simulate-distant", "--rooms=delay.wav", "data", "far", check=False).error
    )
    assert not Path("far/wav.scp").exists()


def test_other_peoples_directories_are_kept(speech, cli):
    assert "is also the input" in cli("simulate-distant", "--snrs=5", "data", "data", check=False).error
    assert "did not make" in cli("simulate-distant", "--snrs=5", "data", ".", check=False).error
