"""Kaldi's own files read to Kaldi's values, and Kaldi, kaldiio and kaldi-python-io exchange files with us."""

import re
import struct
from pathlib import Path

import kaldiio
import numpy as np
import pytest
from scipy.io import wavfile

from kaldi_subspace import read_object, read_table, write_object
from kaldi_subspace.io.wave import Wave
from tests.io.samples import archive_bytes, assert_same, sample_table


def table_at(path, kind=None):
    return dict(read_table(Path(path), kind))


@pytest.mark.parametrize("form", ["CM", "CM2", "CM3"])
def test_golden_compressed_matrices(golden, form):
    ours, kaldis = table_at(golden / f"tables/{form}.ark"), table_at(golden / f"tables/{form}.expected.ark")
    assert list(ours) == list(kaldis) == (golden / "utts").read_text().split()
    for key, value in ours.items():  # to float32 rounding at the scale of the matrix
        np.testing.assert_allclose(value, kaldis[key], rtol=0, atol=4 * np.spacing(np.ptp(value)), strict=True)


@pytest.mark.parametrize(
    ("binary", "text", "kind"),
    [
        ("tables/float.ark", "tables/float.txt", None),
        ("tables/float.scp", "tables/float.txt", None),
        ("tables/ranges.scp", "tables/ranges.expected.txt", None),
        ("tables/double.ark", "tables/double.txt", "double-matrix"),
        ("tables/ali.ark", "tables/ali.txt", None),
        ("tables/posterior.ark", "tables/posterior.txt", None),
        ("lattices/compact.ark", "lattices/compact.txt", None),
    ],
)
def test_golden_binary_equals_golden_text(golden, monkeypatch, binary, text, kind):
    monkeypatch.chdir(golden.parent)
    assert_same(table_at(golden / binary), table_at(golden / text, kind), rtol=6e-6)  # text has six or seven digits


def numbers_in(text):
    return [float(word) for word in re.findall(r"(?<![^\s,_])-?[0-9][-+.0-9e]*", text)]


def test_every_golden_text_table_holds_the_numbers_in_its_file(golden):
    paths = [*golden.glob("tables/*.txt"), *golden.glob("lattices/b*.txt")]
    assert len(paths) == 10
    for path in paths:
        values = table_at(path).values()
        flat = [np.column_stack([v.ids, v.weights]) if hasattr(v, "ids") else v for v in values]
        np.testing.assert_allclose(np.concatenate([v.ravel() for v in flat]), numbers_in(path.read_text()), rtol=1e-6)


@pytest.mark.parametrize("name", ["float", "double", "ali", "posterior"])
def test_we_write_kaldis_very_bytes(golden, name):
    path = golden / f"tables/{name}.ark"
    assert archive_bytes(table_at(path)) == path.read_bytes()


def best_path(lattice):
    """The words and transition-ids of the cheapest path at acoustic scale 0.1, by relaxing arcs until none helps."""
    if hasattr(lattice, "word"):
        words, ids = lattice.word, np.split(lattice.strings, lattice.string_offsets[1:-1])
        final_ids = np.split(lattice.final_strings, lattice.final_string_offsets[1:-1])
    else:
        words, ids, final_ids = lattice.olabel, lattice.ilabel[:, None], [[]] * lattice.num_states
    costs = (lattice.graph_cost + 0.1 * lattice.acoustic_cost).tolist()
    best, changed = {lattice.start: (0.0, ())}, True
    while changed:
        changed = False
        for arc, (source, target) in enumerate(zip(lattice.source.tolist(), lattice.target.tolist(), strict=True)):
            if source in best and best[source][0] + costs[arc] < best.get(target, (np.inf,))[0]:
                best[target], changed = (best[source][0] + costs[arc], (*best[source][1], arc)), True
    finals = lattice.final_graph_cost + 0.1 * lattice.final_acoustic_cost
    last = min(best, key=lambda state: best[state][0] + finals[state])
    path = best[last][1]
    labels = [*(label for arc in path for label in ids[arc]), *final_ids[last]]
    return [words[arc] for arc in path if words[arc]], [label for label in labels if label]


@pytest.mark.parametrize("name", ["compact.ark", "compact.txt", "state-level.ark"])
def test_golden_lattices_have_kaldis_best_paths(golden, name):
    words, alignments = table_at(golden / "lattices/best-words.txt"), table_at(golden / "lattices/best-ali.txt")
    lattices = table_at(golden / "lattices" / name)
    assert list(lattices) == list(words)
    for key, lattice in lattices.items():
        assert best_path(lattice) == (words[key].tolist(), alignments[key].tolist())


KALDI_COPIES = {
    "matrix": "copy-feats",
    "vector": "copy-vector",
    "int-vector": "copy-int-vector",
    "int-vector-list": "copy-gselect",
    "posterior": "copy-post",
    "lattice": "lattice-copy --write-compact=false",
    "compact-lattice": "lattice-copy",
}


@pytest.mark.parametrize("name", KALDI_COPIES)
@pytest.mark.parametrize(("ours", "theirs"), ["bb", "bt", "tb"])
def test_kaldi_copies_our_tables(kaldi, name, ours, theirs):
    kind, table = sample_table(name, (5, 0, 1, 40))
    Path("ours.ark").write_bytes(archive_bytes(table, kind, ours == "b"))
    kaldi(f"{KALDI_COPIES[name]} ark:ours.ark ark,scp,{theirs}:theirs.ark,theirs.scp")
    for path in ("theirs.ark", "theirs.scp"):
        assert_same(table_at(path), table, rtol=6e-6 * (theirs == "t"))


@pytest.mark.parametrize("binary", [True, False])
def test_kaldi_reads_our_double_matrices(kaldi, binary):
    _, table = sample_table("matrix")
    Path("double.ark").write_bytes(archive_bytes(table, "double-matrix", binary))
    assert_same(dict(read_table("ark:copy-feats ark:double.ark ark:- |")), table)


@pytest.mark.parametrize(("ours", "theirs"), ["bb", "bt", "tb"])
def test_kaldi_copies_our_sparse_matrices(kaldi, ours, theirs):
    _, table = sample_table("sparse-matrix", (5, 1, 30))
    Path("ours.ark").write_bytes(archive_bytes(table, binary=ours == "b"))
    kaldi(f"apply-cmvn --norm-means=false ark:/dev/null ark:ours.ark ark,{theirs}:theirs.ark")  # a plain copy
    assert_same(table_at("theirs.ark"), table, rtol=6e-6)


@pytest.mark.parametrize(("form", "method"), [("CM", 1), ("CM2", 3), ("CM3", 5)])
def test_kaldi_and_we_agree_on_compression(kaldi, form, method):
    rng = np.random.default_rng(0)
    table = {f"rows{rows}": rng.standard_normal((rows, 5 * bool(rows))).astype(np.float32) for rows in (60, 0, 3, 9)}
    Path("exact.ark").write_bytes(archive_bytes(table))
    Path("ours.ark").write_bytes(archive_bytes(table, compress=form))
    kaldi(f"copy-feats --compress --compression-method={method} ark:exact.ark ark:theirs.ark")
    ours, theirs = table_at("ours.ark"), table_at("theirs.ark")
    for key, unpacked in read_table("ark:copy-feats ark:ours.ark ark:- |"):
        np.testing.assert_allclose(ours[key], unpacked, atol=2e-6)
        np.testing.assert_allclose(theirs.pop(key), unpacked, atol=2e-4)
    assert not theirs


def test_kaldi_copies_our_audio_and_objects(kaldi):
    _, table = sample_table("wave", (6, 7))
    Path("a.ark").write_bytes(archive_bytes(table))
    assert_same(dict(read_table("ark:wav-copy ark:a.ark ark:- |")), table)
    write_object("| copy-matrix --binary=false - final.mat", np.eye(2, 3))
    assert_same(read_object("final.mat"), np.eye(2, 3, dtype=np.float32))


ARRAYS = ["matrix", "vector", "double-matrix", "double-vector", "int-vector"]


@pytest.mark.parametrize("name", ARRAYS)
@pytest.mark.parametrize("text", [False, True])
def test_kaldiio_both_ways(name, text):
    kind, table = sample_table(name, (5, 2, 30))
    kaldiio.save_ark("theirs.ark", table, scp="theirs.scp", text=text)
    theirs = table_at("theirs.scp", kind)
    assert_same(theirs, table, rtol=1e-7 * text)
    Path("ours.ark").write_bytes(archive_bytes(table, kind, not text))
    ours = dict(kaldiio.load_ark("ours.ark"))
    assert_same({key: value.astype(table[key].dtype) for key, value in ours.items()}, table, rtol=1e-7 * text)


@pytest.mark.parametrize("rows", [3, 511, 512, 2000])
def test_short_and_long_compressed_matrices_decode_exactly_as_in_kaldiio(rows):
    feats = np.random.default_rng(rows).standard_normal((rows, 7)).astype(np.float32)
    kaldiio.save_ark("theirs.ark", {"a": feats, "b": feats[:, :2] ** 2}, compression_method=2)
    assert_same(table_at("theirs.ark"), dict(kaldiio.load_ark("theirs.ark")))


def test_kaldiio_audio_both_ways():
    _, table = sample_table("wave", (6, 7))
    kaldiio.save_ark("theirs.ark", {key: tuple(value) for key, value in table.items()})
    assert_same(table_at("theirs.ark"), table)
    Path("ours.ark").write_bytes(archive_bytes(table))
    assert_same({key: Wave(*value) for key, value in kaldiio.load_ark("ours.ark")}, table)


@pytest.mark.parametrize("name", ARRAYS)
def test_kaldi_python_io_both_ways(name):
    other = pytest.importorskip("kaldi_python_io")
    _, table = sample_table(name, (5, 2, 30))
    Path("ours.ark").write_bytes(archive_bytes(table))
    assert_same(dict((other.AlignArchiveReader if name == "int-vector" else other.ArchiveReader)("ours.ark")), table)
    if name != "int-vector":  # which it cannot write
        with other.ArchiveWriter("theirs.ark", "theirs.scp") as writer:
            for key, value in table.items():
                writer.write(key, value)
        assert_same(table_at("theirs.scp"), table)


@pytest.mark.parametrize("length", [None, 0, 0xFFFFFFFF, 0x7FFFF000])
def test_wav_files_and_streams_of_unknown_length(length):
    samples = np.arange(-9, 9, dtype=np.int16).reshape(-1, 2)
    wavfile.write("a.wav", 16000, samples)
    data = Path("a.wav").read_bytes()
    if length is None:  # tags before and after the samples
        data = data[:36] + b"LIST\3\0\0\0abc\0" + data[36:] + b"id3 \2\0\0\0ab"
        data = data[:4] + struct.pack("<I", len(data) - 8) + data[8:]
        Path("a.ark").write_bytes(b"a " + data + b"b " + data)
        assert_same(table_at("a.ark"), dict.fromkeys("ab", Wave(16000, samples)))
    else:
        data = data[:4] + struct.pack("<I", length) + data[8:40] + struct.pack("<I", length) + data[44:]
    Path("a.wav").write_bytes(data)
    Path("wav.scp").write_text("file a.wav\npipe cat a.wav |\n")
    assert_same(table_at("wav.scp"), dict.fromkeys(["file", "pipe"], Wave(16000, samples)))


def test_a_lattice_with_double_weights():
    header = b"\xd6\xfd\xb2\x7e\6\0\0\0vector\x08\0\0\0lattice8" + struct.pack("<iiQqqq", 2, 0, 3, 0, 2, 0)
    states = struct.pack("<ddq iiddi ddq", np.inf, np.inf, 1, 7, 8, 0.5, 1.5, 1, 2.0, 3.0, 0)
    Path("a.lat").write_bytes(header + states)
    Path("a.txt").write_text("\n0 1 7 8 0.5,1.5\n1 2,3\n")
    assert_same(read_object("a.lat"), read_object("a.txt", "lattice"))
