"""ark-to-npz and npz-to-ark."""

import io
import json
import os
import re
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace import read_table, write_table
from tests.io.samples import SAMPLES, archive_bytes, assert_same, sample_table

AWKWARD_KEYS = [
    *("z", "a", "A", "a.npy", "file", "allow_pickle", "../up", "/root", "dir/", "b\\c", ".", "..", "%2F", "a~2"),
    *("žena", "caf\udce9", "k" * 300, "k" * 301, "語" * 99, "kaldi_keys.json"),
]


@pytest.fixture(autouse=True)
def _in_scratch_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("target", ["a.npz", "folder"])
@pytest.mark.parametrize("name", SAMPLES)
def test_every_kind_comes_back_byte_for_byte(cli, name, target):
    kind, table = sample_table(name)
    Path("a.ark").write_bytes(archive_bytes(table, kind))
    cli("ark-to-npz", *["--kind", kind] * (name in ("int", "float", "tokens")), "ark:a.ark", target)
    cli("npz-to-ark", target, "ark:b.ark")
    assert Path("b.ark").read_bytes() == Path("a.ark").read_bytes()


def test_a_posterior_table_that_begins_with_an_empty_entry(cli):
    Path("a.ark").write_bytes(archive_bytes(sample_table("posterior", (0, 3, 0))[1]))
    cli("ark-to-npz", "ark:a.ark", "a.npz")
    cli("npz-to-ark", "a.npz", "ark:b.ark")
    assert Path("b.ark").read_bytes() == Path("a.ark").read_bytes()


@pytest.mark.parametrize("deflate", ["true", "false"])
def test_numpy_reads_our_npz(cli, deflate):
    table = {"z": np.eye(2, dtype=np.float32), "a": np.ones(3), "m": np.arange(4, dtype=np.int32)}
    Path("a.ark").write_bytes(archive_bytes(table))
    cli("ark-to-npz", "--deflate", deflate, "ark:a.ark", "a.npz")
    assert_same(dict(np.load("a.npz")), table)
    assert zipfile.ZipFile("a.npz").infolist()[0].compress_type == 8 * (deflate == "true")
    _, posteriors = sample_table("posterior")
    Path("a.ark").write_bytes(archive_bytes(posteriors))
    cli("ark-to-npz", "ark:a.ark", "a.npz")
    assert_same(np.load("a.npz")["utt0"]["weights"], posteriors["utt0"].weights)


@pytest.mark.parametrize("target", ["a.npz", "deep/folder"])
def test_every_legal_key_survives_in_order(cli, target):
    Path("deep").mkdir()
    with write_table("ark:a.ark") as writer:
        for index, key in enumerate(AWKWARD_KEYS):
            writer[key] = np.array([index])
    cli("ark-to-npz", "ark:a.ark", target)
    assert set(os.listdir("deep")) <= {"folder"}
    cli("npz-to-ark", target, "ark:b.ark")
    assert Path("b.ark").read_bytes() == Path("a.ark").read_bytes()


def test_numpys_own_files(cli):
    matrix = np.arange(6.0).reshape(2, 3)
    arrays = {"fortran": matrix.T, "half": matrix.astype(np.float16), "big": matrix.astype(">f4"), "ids": np.arange(3)}
    expected = {"fortran": matrix.T, "half": np.float32(matrix), "big": np.float32(matrix), "ids": np.int32([0, 1, 2])}
    np.savez_compressed("a.npz", **arrays)
    assert "converted float16, int64" in cli("npz-to-ark", "a.npz", "ark,scp:a.ark,a.scp").err
    assert_same(dict(read_table("scp:a.scp")), expected)
    Path("folder").mkdir()
    for key, array in arrays.items():
        np.save(f"folder/{key}.npy", array)
    cli("npz-to-ark", "folder", "ark:a.ark")
    assert_same(dict(read_table("ark:a.ark")), dict(sorted(expected.items())))


def test_a_folder_that_was_changed_after_we_wrote_it(cli):
    Path("a.txt").write_text("b 1\na 2\n")
    cli("ark-to-npz", "ark:a.txt", "folder")
    assert "not an empty folder" in cli("ark-to-npz", "ark:a.txt", "folder", check=False).error
    np.save("folder/added.npy", np.array([3]))
    assert cli("npz-to-ark", "folder", "ark,t:-").out == "b 1 \na 2 \nadded 3 \n"
    Path("folder/a.npy").unlink()
    assert "folder: a: a.npy is missing" in cli("npz-to-ark", "folder", "ark:b.ark", check=False).error
    Path("folder/kaldi_keys.json").write_text(json.dumps({"version": 2}))
    assert "format version 2" in cli("npz-to-ark", "folder", "ark:b.ark", check=False).error


@pytest.mark.parametrize("target", ["a.npz", "folder"])
@pytest.mark.parametrize(
    ("content", "message"), [("a 1\na 2\n", "key a appears twice"), ("a 1\nb [ 1", "b: cut short")]
)
def test_a_bad_table_leaves_no_output(cli, target, content, message):
    Path("a.txt").write_text(content)
    assert message in cli("ark-to-npz", "ark:a.txt", target, check=False).error
    assert os.listdir() == ["a.txt"]


def npy(array):
    output = io.BytesIO()
    np.save(output, array)
    return output.getvalue()


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a", npy(np.array([{}])), "a.npz: a: holds pickled Python objects"),
        ("a", npy(np.ones(2)).replace(b"(2,), }" + b" " * 9, b"(2000000000,), }"), "a.npz: a: .*over the limit"),
        ("a", npy(np.ones(2))[:-1], "a.npz: a: cut short"),
        ("a", b"some text in a zip file", "a.npz: a: is not a .npy array"),
        ("a", npy(np.zeros((), [("type", "U9"), ("version", "i8")]))[:-8] + b"\2" + bytes(7), "format version 2"),
        ("a", npy(np.ones((2, 2, 2))), "a: Kaldi has no type"),
        ("a b", npy(np.ones(2)), "a.npz: Kaldi could not read back the key 'a b'"),
        ("good", npy(np.ones(2)), "key good appears twice"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.filterwarnings("ignore:Duplicate name")
def test_a_bad_npz_leaves_no_output(cli, name, content, message):
    with zipfile.ZipFile("a.npz", "w") as archive:
        archive.writestr("good.npy", npy(np.ones(2)))
        archive.writestr(f"{name}.npy", content)
    assert re.search(message, cli("npz-to-ark", "a.npz", "ark,scp:a.ark,a.scp", check=False).error)
    assert os.listdir() == ["a.npz"]


def test_a_cut_or_altered_npz(cli):
    np.savez("a.npz", a=np.full(9, 7.0))
    whole = Path("a.npz").read_bytes()
    for content, message in ((whole[:-30], "cut short"), (whole.replace(b"\x1c@", b"\x1d@", 1), "a: .*CRC")):
        Path("a.npz").write_bytes(content)
        assert re.search(message, cli("npz-to-ark", "a.npz", "ark:a.ark", check=False).error)


@pytest.mark.parametrize("target", ["a.npz", "folder"])
def test_both_directions_stream(cli, target):
    with write_table("ark:a.ark") as writer:
        for index in range(200):
            writer[f"utt{index}"] = np.zeros((1000, 25), np.float32)
    cli("ark-to-npz", "ark:/dev/null", "imports.npz")
    tracemalloc.start()
    cli("ark-to-npz", "ark:a.ark", target)
    cli("npz-to-ark", target, "ark:b.ark")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < Path("b.ark").stat().st_size / 5
