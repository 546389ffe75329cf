from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace.io.objects import read_object
from kaldi_subspace.io.tables import read_table
from tests.experiment import write_entries


def test_targets_and_features_are_cut_to_their_shared_frames(parallel, cli):
    far = parallel.write(noise=1, extra={"s1-0": 3, "s2-1": -4}, prefixes=("a_", "b_"))
    rows = (0.75 * np.eye(8) + 0.25 * np.roll(np.eye(8), 1, axis=1)).astype(np.float32)
    write_entries("ark:soft.ark", {utt: rows[pdfs] for utt, pdfs in parallel.pdfs.items()}, "posterior")
    assert "4 were cut" in cli("map-targets", parallel.map, "--targets=ark:soft.ark", "far", "ali", "out").err
    targets = {utt: own.to_sparse(8).toarray() for utt, own in read_table("scp:out/targets.scp", "posterior")}
    assert targets.keys() == far.keys()
    for utt, feats in read_table("scp:out/data/feats.scp"):
        frames = min(len(far[utt]), len(pdfs := parallel.pdfs[utt[2:]]))
        np.testing.assert_array_equal(feats, far[utt][:frames])
        np.testing.assert_array_equal(targets[utt], rows[pdfs[:frames]])
    np.testing.assert_allclose(read_object("out/counts"), np.concatenate(list(targets.values())).sum(axis=0) + 0.5)
    cli("check-targets", "out/data", "ali", "out")


def test_kaldi_finds_as_many_targets_as_frames(parallel, cli, kaldi):
    parallel.write(extra={"s1-0": 3, "s2-1": -4})
    cli("map-targets", parallel.map, "far", "ali", "out")
    lines = kaldi("copy-post scp:out/targets.scp ark,t:-").splitlines()
    lengths = kaldi("feat-to-len scp:out/data/feats.scp ark,t:-").split()[1::2]
    assert [line.count(b"[") for line in lines] == list(map(int, lengths))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda lines: lines[:5] + lines[6:], "has no line for far_s1-5 (1 of the 32 utterances of far have none)"),
        (lambda lines: [" ".join(line.split()[::-1]) for line in lines], "the distant id comes first"),
        (lambda lines: [*lines, lines[0]], "the key far_s1-0 appears twice"),
        (lambda lines: [lines[0] + " s1-1", *lines[1:]], "far_s1-0: expected one close-talk utterance"),
        (lambda lines: ["far_s1-0", *lines[1:]], "line 1: expected a key and its close-talk utterance"),
        (lambda lines: [line + "x" for line in lines], "no targets for 32 of the 32 utterances"),
    ],
)
def test_a_bad_map_gets_one_line(change, cause, parallel, cli):
    parallel.write()
    Path("far/utt2close").write_text("\n".join(change(Path("far/utt2close").read_text().splitlines())))
    assert cause in cli("map-targets", parallel.map, "far", "ali", "out", check=False).error
    assert not Path("out/targets.scp").exists()


def test_lengths_beyond_the_tolerance_name_both_utterances(parallel, cli):
    frames = len(parallel.pdfs["s3-2"])
    parallel.write(extra={"s3-2": -5})
    error = cli("map-targets", parallel.map, "far", "ali", "out", check=False).error
    assert f"ali: s3-2 has {frames} frames, but the distant far_s3-2 has {frames - 5}" in error
    cli("map-targets", parallel.map, "--length-tolerance=5", "far", "ali", "out")
    parallel.write(extra={"s3-2": frames})
    assert "do the sample rates" in cli("map-targets", parallel.map, "far", "ali", "out", check=False).error


def test_a_forgotten_map_is_pointed_out(parallel, cli):
    parallel.write()
    assert "is --utt-map far/utt2close missing?" in cli("map-targets", "far", "ali", "out", check=False).error
