import shlex

import numpy as np
import pytest
import soundfile

from kaldi_subspace import read_table
from kaldi_subspace.io.text import read_keyed_lines
from tests.tones import write

EXACT = ("--dither=0", "--compress=false")


def noise(seconds, rate=8000, channels=1):
    return np.random.default_rng(1).normal(0, 2000, (int(seconds * rate), channels)).astype(np.int16)


def features(data):
    return dict(read_table(data / "feats.scp"))


@pytest.fixture
def data(tmp_path):
    """One recording, of two seconds."""
    soundfile.write(tmp_path / "r.wav", noise(2), 8000)
    return write(tmp_path / "data/wav.scp", [f"r {tmp_path}/r.wav"]).parent


def test_mfccs_are_kaldis(cli, golden, tmp_path):
    an4, expected = golden.parent, dict(read_table(golden / "features/mfcc.ark"))
    commands = read_keyed_lines(an4 / "data/test/wav.scp")
    write(tmp_path / "wav.scp", [f"{utt} {an4 / commands[utt].split()[2]}" for utt in expected])
    cli("make-features", "--config", an4 / "conf/mfcc.conf", "--compress=false", tmp_path)
    for utt, matrix in expected.items():
        np.testing.assert_allclose(features(tmp_path)[utt], matrix, atol=2e-3)


@pytest.mark.parametrize(
    "kind, options",
    [
        ("mfcc", ""),
        ("mfcc", "--num-mel-bins=40 --num-ceps=40 --low-freq=40 --high-freq=-200 --use-energy=false --htk-compat=true"),
        ("mfcc", "--snip-edges=false --frame-length=20 --frame-shift=15 --window-type=hamming --cepstral-lifter=0"),
        ("fbank", ""),
        ("fbank", "--use-energy=true --raw-energy=false --use-power=false --preemphasis-coefficient=0.5"),
    ],
)
def test_segments_and_options_give_what_kaldi_gives(cli, recipe, data, kind, options):
    write(data / "segments", ["a r 0.1234 0.9", "b r 1.1 -1", "c r 1.5 2.3"])
    write(data / "utt2spk", ["a s", "b s", "c t"])
    cli("make-features", *EXACT, "--feature-type", kind, *options.split(), data)
    recipe(
        f"extract-segments scp:data/wav.scp data/segments ark:- | compute-{kind}-feats --sample-frequency=8000 "
        f"--dither=0 {options} ark:- ark:feats && compute-cmvn-stats --spk2utt=ark:data/spk2utt ark:feats ark:cmvn && "
        "sed -i 's/ -1$/ 2/' data/segments && utils/validate_data_dir.sh --no-text data"  # the script refuses -1
    )
    for name, tolerance in (("feats", {"atol": 2e-3}), ("cmvn", {"atol": 0.1, "rtol": 1e-4})):
        ours, theirs = dict(read_table(data / f"{name}.scp")), dict(read_table(f"ark:{name}"))
        assert list(ours) == list(theirs)
        for key in theirs:
            np.testing.assert_allclose(ours[key], theirs[key], **tolerance)


def test_every_source_of_one_sound_gives_the_same_features(cli, tmp_path):
    folder, samples = tmp_path / "a b; $(c),'d", noise(1)
    folder.mkdir()
    soundfile.write(folder / "x.wav", samples, 8000)
    soundfile.write(folder / "x.flac", samples, 8000)
    soundfile.write(folder / "24.wav", samples, 8000, "PCM_24")
    soundfile.write(folder / "stereo.wav", np.hstack([samples[::-1], samples]), 8000)
    soundfile.write(folder / "long.wav", np.vstack([samples[::-1], samples]), 8000)
    entries = [f"{name} {folder / name}" for name in ("x.wav", "x.flac", "24.wav", "stereo.wav", "long.wav")]
    write(folder / "wav.scp", [*entries, f"pipe cat {shlex.quote(str(folder / 'x.flac'))} |"])
    whole = [f"{name} {name} 0 -1" for name in ("x.wav", "x.flac", "24.wav", "pipe")]
    write(folder / "segments", [*whole, "right stereo.wav 0 1 1", "rest long.wav 1 -1"])
    cli("make-features", *EXACT, folder)
    first, *others = features(folder).values()
    assert first.shape == (98, 13) and len(others) == 5
    assert all(np.array_equal(first, other) for other in others)
    assert set(read_keyed_lines(folder / "utt2dur").values()) == {"1"}


def test_the_job_count_changes_nothing(cli, tones, tmp_path):
    for name in ("wav.scp", "utt2spk"):
        (tmp_path / name).write_bytes((tones.data / name).read_bytes())
    cli("make-features", "--nj=2", tmp_path)  # the second speaker falls to both jobs
    for name in ("feats.scp", "cmvn.scp"):
        for (key, ours), (other, theirs) in zip(
            read_table(tmp_path / name), read_table(tones.data / name), strict=True
        ):
            assert key == other
            np.testing.assert_allclose(ours, theirs, rtol=1e-9)


def test_more_jobs_than_recordings(cli, data):
    cli("make-features", "--nj=2", data)
    assert features(data)["r"].shape == (198, 13)


def test_a_long_recording_has_no_seams(cli, data, tmp_path):
    soundfile.write(tmp_path / "r.wav", np.tile(noise(1), (40, 1)), 8000)
    cli("make-features", *EXACT, data)
    feats = features(data)["r"]
    assert len(feats) == 3998 and np.array_equal(feats[100:], feats[:-100])


def test_resampling_keeps_a_tone_in_its_filter(cli, data, tmp_path):
    for rate in (8000, 22050):
        soundfile.write(tmp_path / f"{rate}.wav", 0.3 * np.sin(2000 * np.pi * np.arange(rate) / rate), rate)
    write(data / "wav.scp", [f"{rate} {tmp_path}/{rate}.wav" for rate in (8000, 22050)])
    assert "22050: is sampled at 22050 Hz" in cli("make-features", data, check=False).error
    cli("make-features", "--allow-downsample", "--feature-type=fbank", data)
    low, high = features(data).values()
    np.testing.assert_allclose(low.max(axis=1), high.max(axis=1), atol=0.05)
    assert np.array_equal(low.argmax(axis=1), high.argmax(axis=1))


def test_an_utterance_with_no_frame_is_named(cli, data):
    write(data / "segments", ["long r 0 1", "short r 1 1.01"])
    assert "short is too short" in cli("make-features", data).err
    assert list(features(data)) == ["long"]


@pytest.mark.parametrize(
    "segment, option, cause",
    [
        ("u r 1 0.5", "", "u: 1 to 0.5 is no span"),
        ("u r nan 1", "", "u: nan to 1 is no span"),
        ("u r 0", "", "u: expected a recording and two times"),
        ("u q 0 1", "", "its recording q is not in"),
        ("u r 1 2.6", "", "r lasts 2.000 s"),
        ("u r 0 1 1", "", "its audio has 1 channel;"),
        ("v r 0 1", "", "v is in segments but has no speaker"),
        ("u r 0 0.01", "", "no utterance is long enough"),
        ("u r 0 1", "--num-mel-bins=200", "a filter is empty"),
        ("u r 0 1", "--high-freq=7600", "spans 0 to 4000"),
        ("u r 0 1", "--frame-shift=0.01", "too short for audio"),
        ("u r 0 1", "--num-ceps=30", "above --num-mel-bins"),
    ],
)
def test_bad_segments_and_options(cli, data, segment, option, cause):
    write(data / "segments", [segment])
    write(data / "utt2spk", ["u s"])
    assert cause in cli("make-features", *option.split(), data, check=False).error
    assert not (data / "feats.scp").exists()


@pytest.mark.parametrize(
    "entry, cause",
    [
        ("absent.wav", "no such file"),
        ("cut.wav", "cut short"),
        ("cut.flac", ""),
        ("data/wav.scp", "is not WAV or FLAC audio"),
        ("stereo.wav", "has 2 channels"),
        ("cat r.wav; exit 3 |", "status 3"),
    ],
)
def test_bad_audio_leaves_the_old_features(cli, data, tmp_path, monkeypatch, entry, cause):
    monkeypatch.chdir(tmp_path)
    soundfile.write("stereo.wav", noise(1, channels=2), 8000)
    for name in ("cut.wav", "cut.flac"):
        soundfile.write(name, noise(2), 8000)
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:20000])
    cli("make-features", data)
    before = features(data)["r"]
    write(data / "wav.scp", [f"r {entry}"])
    error = cli("make-features", "--sample-frequency=8000", data, check=False).error
    assert "wav.scp" in error and cause in error
    assert np.array_equal(features(data)["r"], before)
