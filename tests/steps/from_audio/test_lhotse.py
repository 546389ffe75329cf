from dataclasses import replace

import numpy as np
import pytest
import soundfile
from scipy.sparse import csr_array

from kaldi_subspace import read_table, write_table
from kaldi_subspace.io.text import read_keyed_lines
from kaldi_subspace.steps.alignments import AlignmentDir
from tests.tones import write

lhotse = pytest.importorskip("lhotse")


def load(path):
    return lhotse.load_manifest(path).to_eager()


@pytest.fixture
def samples(tmp_path):
    samples = np.random.default_rng(0).normal(0, 2000, (24000, 2)).astype(np.int16)
    soundfile.write(tmp_path / "mono.flac", samples[:, 0], 8000)
    soundfile.write(tmp_path / "stereo.wav", samples, 8000)
    return samples


@pytest.fixture
def long_cut(samples, tmp_path):
    """From 0.5 s of its recording, with lhotse's own features, and ids that do not sort by speaker."""
    spans = [("u1", 0.2, 0.8, "zoe z"), ("u2", 1.3, 1.0, "al")]
    supervisions = [
        lhotse.SupervisionSegment(name, "mono", start, duration, text="é\n b", speaker=speaker, gender="F")
        for name, start, duration, speaker in spans
    ]
    cut = lhotse.MonoCut("c", 0.5, 2.5, 0, supervisions, recording=lhotse.Recording.from_file(tmp_path / "mono.flac"))
    extractor = lhotse.Fbank(lhotse.FbankConfig(sampling_rate=8000, num_filters=20))
    return cut.compute_and_store_features(extractor, lhotse.NumpyFilesWriter(tmp_path / "feats"))


def saved(path, *cuts):
    lhotse.CutSet.from_cuts(cuts).to_file(path / "in.jsonl.gz")
    return path / "in.jsonl.gz"


@pytest.mark.parametrize("snip", ["true", "false"])
def test_segments_and_features_keep_one_time_base(cli, samples, tmp_path, snip):
    data = write(tmp_path / "data/wav.scp", [f"r cat {tmp_path}/mono.flac |"]).parent
    write(data / "segments", ["s-a r 0.25 1.007", "s-b r 2 -1"])
    write(data / "utt2spk", ["s-a s", "s-b s"])
    write(data / "text", ["s-a one two", "s-b"])
    cli("make-features", "--snip-edges", snip, data)
    cli("data-to-lhotse", data, tmp_path / "out")
    recordings, supervisions, cuts = (
        load(tmp_path / f"out/{n}.jsonl.gz") for n in ("recordings", "supervisions", "cuts")
    )
    lhotse.validate_recordings_and_supervisions(recordings, supervisions)
    lhotse.validate(cuts, read_data=True)
    assert [(own.start, own.end, own.text) for own in supervisions] == [(0.25, 1.007, "one two"), (2, 3, "")]
    for cut, start, (_, feats) in zip(cuts, (2000, 16000), read_table(data / "feats.scp"), strict=True):
        np.testing.assert_allclose(cut.load_features(), feats, atol=1e-4)
        part = cut.truncate(offset=0.2, duration=0.3)
        np.testing.assert_allclose(part.load_features(), feats[20:50], atol=1e-4)
        assert np.array_equal(part.load_audio()[0] * 32768, samples[start + 1600 : start + 4000, 0])

    cli(
        "lhotse-to-data",
        tmp_path / "out/recordings.jsonl.gz",
        tmp_path / "out/supervisions.jsonl.gz",
        tmp_path / "back",
    )
    cli("make-features", "--snip-edges", snip, tmp_path / "back")
    for name in ("text", "utt2spk", "spk2utt", "data/raw_mfcc_{}.1.ark"):
        assert (tmp_path / "back" / name.format("back")).read_bytes() == (data / name.format("data")).read_bytes()

    write(data / "segments", ["s-a r 0.25 1.5", "s-b r 2 -1"])
    assert "are the features older" in cli("data-to-lhotse", data, tmp_path / "out", check=False).error


def test_features_with_ranges_and_no_audio(cli, tones, tmp_path):
    utt, entry = next(iter(read_keyed_lines(tones.data / "feats.scp").items()))
    write(tmp_path / "data/feats.scp", [f"{utt} {entry}[10:29]"])
    write(tmp_path / "data/utt2spk", [f"{utt} s"])
    cli("data-to-lhotse", tmp_path / "data", tmp_path / "out")
    cli("lhotse-to-data", tmp_path / "out/cuts.jsonl.gz", tmp_path / "back")
    assert np.array_equal(
        next(read_table(tmp_path / "back/feats.scp"))[1], next(read_table(tones.data / "feats.scp"))[1][10:30]
    )


def test_a_cut_set_is_a_source_of_features_and_takes_targets_back(cli, long_cut, tmp_path):
    cuts, data = saved(tmp_path, long_cut), tmp_path / "data"
    cli("lhotse-to-data", cuts, data)
    assert (data / "segments").read_text() == "al-u2 mono 1.8000000 2.8000000\nzoe_z-u1 mono 0.7000000 1.5000000\n"
    assert (data / "text").read_text() == "al-u2 é b\nzoe_z-u1 é b\n"
    feats, whole = dict(read_table(data / "feats.scp")), long_cut.load_features()
    assert np.array_equal(feats["zoe_z-u1"], whole[20:100]) and np.array_equal(feats["al-u2"], whole[130:230])

    dense = np.zeros((250, 7), np.float32)
    dense[20:100, 3], dense[130:230, 1], dense[140:150, [1, 6]] = 1, 1, (0.25, 0.75)
    with write_table(tmp_path / "targets.ark", "posterior") as writer:
        writer["zoe_z-u1"], writer["al-u2"] = csr_array(dense[20:98]), csr_array(dense[130:230])
    cli("label-cuts", "--targets", f"ark:{tmp_path}/targets.ark", cuts, tmp_path / "out")
    (cut,) = load(tmp_path / "out/cuts.jsonl.gz")
    for part, rows in ((cut, dense), (cut.truncate(offset=1.25, duration=0.5), dense[125:175])):
        ids, weights = part.load_target_ids(), part.load_target_weights()
        assert np.array_equal(((ids[..., None] == np.arange(7)) * weights[..., None]).sum(axis=1), rows)

    with write_table(tmp_path / "targets.ark", "posterior") as writer:
        writer["u1"] = writer["u2"] = csr_array(dense[130:230])
    outcome = cli("label-cuts", "--targets", f"ark:{tmp_path}/targets.ark", cuts, tmp_path / "out", check=False)
    assert "u1: has 100 frames, but 80 in the cut c" in outcome.error


def test_kaldi_takes_the_data_directories(cli, recipe, long_cut, samples, tmp_path):
    cli("lhotse-to-data", saved(tmp_path, long_cut), "from_cuts")
    recipe("utils/validate_data_dir.sh --non-print from_cuts")
    lhotse.RecordingSet([lhotse.Recording.from_file(tmp_path / "stereo.wav")]).to_file("r.jsonl")
    sides = [lhotse.SupervisionSegment(f"side{n}", "stereo", 1, 2, channel=n, text="x", speaker="s") for n in (0, 1)]
    lhotse.SupervisionSet(sides).to_file("s.jsonl")
    cli("lhotse-to-data", "r.jsonl", "s.jsonl", "stereo")
    recipe(
        "utils/validate_data_dir.sh --no-feats stereo && extract-segments scp:stereo/wav.scp stereo/segments ark:cut"
    )
    assert np.array_equal(np.column_stack([wave.samples for _, wave in read_table("ark:cut")]), samples[8000:])


def test_cuts_carry_alignments(cli, tones, mono, tmp_path):
    cli("data-to-lhotse", tones.data, tmp_path / "plain")
    cli("label-cuts", "--ali-dir", mono / "mono", tmp_path / "plain/cuts.jsonl.gz", tmp_path / "out")
    cuts = load(tmp_path / "out/cuts.jsonl.gz")
    lhotse.validate(cuts)
    for cut, (utt, pdfs) in zip(cuts, AlignmentDir(mono / "mono").pdf_ids(), strict=True):
        assert np.array_equal(cut.load_pdf_ids(), pdfs)
        for phone in cut.supervisions[0].alignment["phone"]:
            assert tones.phones[utt][int(100 * (phone.start + phone.duration / 2))] == phone.symbol


def test_bad_manifests(cli, long_cut, mono, tmp_path):
    def error(path):
        return cli("lhotse-to-data", path, tmp_path / "data", check=False).error

    assert "lhotse cannot read it" in error(write(tmp_path / "bad.jsonl", ["{"]))
    assert "only a part of the supervision u1" in error(saved(tmp_path, long_cut.truncate(offset=0.5)))
    assert "u1 occurs twice" in error(saved(tmp_path, long_cut, replace(long_cut, id="again")))
    assert "is a MixedCut" in error(saved(tmp_path, long_cut.pad(duration=4)))
    lhotse.RecordingSet([long_cut.recording]).to_file(tmp_path / "recordings.jsonl")
    assert "a CutSet is needed" in error(tmp_path / "recordings.jsonl")
    outcome = cli("label-cuts", "--ali-dir", mono / "mono", saved(tmp_path, long_cut), tmp_path / "out", check=False)
    assert "lacks 2 of the 2 supervisions" in outcome.error
