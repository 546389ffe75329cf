"""Damaged tables and unwritable values give one line with the file, the key and the cause."""

import dataclasses
import gzip
import os
import pickle
import re
import struct
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace import InputError, open_table, read_object, read_table, write_object, write_table
from kaldi_subspace.io.posterior import Posterior
from kaldi_subspace.io.wave import Wave
from tests.io.samples import archive_bytes, assert_same, sample_table

CLEAN = {"utt1": np.arange(12, dtype=np.float32).reshape(4, 3) / 4}
CLEAN["utt2"] = -CLEAN["utt1"][:2]
HUGE = b"\4\xff\xff\xff\x7f"


def sample(name, binary=True):
    kind, table = sample_table(name, (3, 4))
    return archive_bytes(table, kind, binary)


@pytest.mark.parametrize(
    ("rspecifier", "outcome"),
    [
        ("scp:clean.scp", CLEAN),
        ("scp:tabs.scp", CLEAN),
        ("scp:windows.scp", CLEAN),
        ("ark:gzipped.ark.gz", CLEAN),
        ("ark:integers-first.txt", {"utt1": np.array([[0, 0, 0], [0.5, 1e-5, -2]], np.float32)}),
        ("ark:empty-matrix.ark", {"utt1": np.zeros((0, 0), np.float32), "utt2": CLEAN["utt2"]}),
        ("ark:vectors.ark", {"utt1": np.array([0, 1, 1, 0], np.float32)}),
        ("ark,p:cut-in-data.ark", {"utt1": CLEAN["utt1"]}),
        ("ark,p:cut-in-header.ark", {"utt1": CLEAN["utt1"]}),
        ("ark:keyless.mat", "keyless.mat: holds one matrix with no key; .* read_object"),
        ("ark:cut-in-data.ark", "cut-in-data.ark: utt2: cut short"),
        ("ark:cut-in-header.ark", "cut-in-header.ark: utt2: cut short"),
        ("ark:ragged.txt", "ragged.txt: utt1: row 2 has 4 values, not 5"),
        ("ark:duplicate-key.ark", "duplicate-key.ark: the key utt1 appears twice"),
        ("ark:huge-header.ark", "huge-header.ark: utt1: cut short"),
        ("ark:pickled.ark", "pickled.ark: utt1: not a Kaldi object"),
        ("scp:wrong-offset.scp", "wrong-offset.scp, line 1: utt1 clean.ark:9: no Kaldi object at that offset"),
        ("ark:cat clean.ark; exit 3 |", "cat clean.ark; exit 3 .*status 3"),
        ("ark:no-such-kaldi-tool |", "no-such-kaldi-tool .*command not found.*path.sh"),
    ],
)
def test_the_shared_inputs(shared, tmp_path, monkeypatch, cli, rspecifier, outcome):
    monkeypatch.chdir(shared / "inputs")
    done = cli("ark-to-npz", rspecifier, tmp_path / "out.npz", check=False)
    if isinstance(outcome, str):
        assert re.search(outcome, done.error)
        assert not os.listdir(tmp_path)
    else:
        assert_same(dict(np.load(tmp_path / "out.npz")), outcome)
        assert ("WARNING" in done.err) == (",p:" in rspecifier)


@pytest.mark.parametrize(
    ("content", "kind", "message"),
    [
        (sample("vector"), "matrix", "utt0: holds a vector, and a matrix is needed"),
        (sample("matrix"), "vector", "utt0: holds a matrix, and a vector is needed"),
        (sample("matrix", False), "vector", "utt0: holds a matrix, not a vector"),
        (sample("posterior"), "int-vector", "utt0: holds a posterior, and an integer vector is needed"),
        (sample("posterior", False), "matrix", "utt0: holds a posterior, and a matrix is needed"),
        (sample("int-vector"), "posterior", "utt0: holds an integer vector, and a posterior is needed"),
        (sample("int-vector", False), "posterior", "utt0: holds an integer vector, and a posterior is needed"),
        (sample("int-vector-list"), "int-vector", "utt0: holds a list of integer vectors"),
        (sample("lattice"), "matrix", "utt0: holds a lattice"),
        (sample("lattice", False), "int-vector", "utt0: holds a lattice"),
        (sample("wave"), "matrix", "utt0: holds WAV audio"),
        (sample("matrix"), "tokens", "utt0: holds a matrix, and a list of words is needed"),
        (sample("int"), None, "utt0: holds a single number, .* int or float"),
        (
            archive_bytes({"a": [[1], [1]], "b": [[2]]}),
            None,
            "a: could be a list of integer vectors or a list of integer pairs",
        ),
        (b"a 3\nb 2.5\n", None, "b: holds a number, and the entry before read as an integer vector"),
        (b"a [ 1 2\n 3 4\n", None, "a: cut short: the closing ] is missing"),
        (b"a [ 1 2\nb [ 3 4 ]\n", None, "a: 'b' is not a number"),
        (b"a [ 1,5 2 ]\n", None, "a: '1,5' is not a number .*decimal point"),
        (b"a [ 1_0 ]\n", None, "a: '1_0' is not a number"),
        (b"a [ 1e300 ]\n", None, "a: a value is too large for float32"),
        (b"a 1 2.5\n", "int-vector", "a: '2.5' is not a 32-bit integer"),
        (b"a 1 2147483648\n", None, "a: '2147483648' is not a 32-bit integer"),
        (b"a [ 1 0.5 ] [ 2 ]\n", None, "a: frame 2 has an id with no weight"),
        (b"a [ 1 0.5 ] [ 2 1\n", None, "a: a posterior's frames are"),
        (b"a rows=2 dim=3 [ 1 1 ]\n", None, "a: the sparse matrix has 1 whole rows, not 2"),
        (b"a rows=1 dim=3 [ 3 1 ]\n", None, "a: the sparse matrix has an index outside its 3 columns"),
        (b"a \n0 2000000000 1 1,1,\n\n", None, "a: a lattice of 1 lines has states from 0 to 2000000000"),
        (b"a \n0 1 1 1,1,\n1 2 1 1 1,1\n\n", None, "a: the lattice mixes"),
        (b"a feats.ark:11\n", None, "a: not a Kaldi object: .*an scp file is read with scp:"),
        (b"a \0BFM \4\xff\xff\xff\xff\4\1\0\0\0", None, "a: the matrix's header is damaged"),
        (b"a \0B<Nnet3Eg> ", None, "a: not a Kaldi object: it is a model or an nnet example"),
        (
            b"a " + b"\xd6\xfd\xb2\x7e\6\0\0\0vector\x08\0\0\0standard" + bytes(40),
            None,
            "a: holds an FST with 'standard'",
        ),
        (sample("wave").replace(b"\x10\0data", b"\x18\0data"), None, "utt0: the audio has 24-bit samples"),
        (b" [\n 1 2\n 3 4 ]\n", None, "holds one matrix or vector with no key"),
        (b"\0B<TransitionModel> ", None, "holds one model with no key; .* load_model"),
        (bytes(9000), None, "expected a key"),
        (gzip.compress(b"a 1 2\n")[:-8] + bytes(8), None, ".*damaged gzip data"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_archive_that_cannot_be_read(content, kind, message):
    Path("bad.ark").write_bytes(content)
    with pytest.raises(InputError, match=f"^bad.ark: {message}"):
        list(read_table("ark:bad.ark", kind))


def lattice_with(place, value):
    data = bytearray(sample("compact-lattice")[5:])
    struct.pack_into("<i", data, place, value)
    return bytes(data)


@pytest.mark.parametrize("rspecifier", ["ark:huge.ark", "ark:cat huge.ark |"])
@pytest.mark.parametrize(
    "header",
    [
        b"\0BFM " + HUGE * 2,
        b"\0BDM \4\0\x40\0\0\4\0\x40\0\0",
        b"\0BFV " + HUGE,
        b"\0BCM " + struct.pack("<ffii", 0, 1, 1, 2**28),
        b"\0BCM2 " + struct.pack("<ffii", 0, 1, 2**30, 2**30),
        b"\0BSM " + HUGE + b"SV ",
        b"\0B" + HUGE,
        b"\0B\4\1\0\0\0" + HUGE * 2,
        sample("wave")[5:45] + b"\xf0\xff\xff\x7f",
        *(lattice_with(place, 2**31 - 1) for place in (58, 82, 86)),  # states, a string's length, arcs
    ],
    ids=lambda header: "",
)
def test_a_huge_size_allocates_nothing(rspecifier, header):
    Path("huge.ark").write_bytes(sample("compact-lattice"))
    list(read_table("ark:huge.ark"))  # loads the compiled code
    Path("huge.ark").write_bytes(b"utt1 " + header + bytes(16))
    tracemalloc.start()
    with pytest.raises(InputError, match="utt1: "):
        list(read_table(rspecifier))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 << 20


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


def test_a_pickle_is_never_loaded():
    Path("a.ark").write_bytes(b"utt1 PKL" + pickle.dumps(Trap()))
    for read in (
        lambda: list(read_table("ark:a.ark")),
        lambda: open_table("ark:a.ark"),
        lambda: read_object("a.ark:5"),
    ):
        with pytest.raises(InputError, match="Kaldi object.*pickle"):
            read()
    assert not Path("unpickled").exists()


@pytest.mark.parametrize("kind", [None, "int-vector"])
def test_no_wrong_offset_gives_a_value(kind):
    data = archive_bytes({"a": np.array([10, 13, 49, 32, 91]), "b": np.array([7])})
    Path("a.ark").write_bytes(data)
    for offset in set(range(len(data) + 3)) - {2, data.index(b"b ") + 2}:
        with pytest.raises(InputError, match=f"a.ark:{offset}: "):
            read_object(f"a.ark:{offset}", kind)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (sample("matrix"), "is an archive with keys"),
        (b"1 2\n3 4\n", "more follows the first object"),
    ],
)
def test_a_file_that_is_not_one_object(content, message):
    Path("final.mat").write_bytes(content)
    with pytest.raises(InputError, match=f"^final.mat: {message}"):
        read_object("final.mat")


@pytest.mark.parametrize(
    "key", ["", "a b", "a\tb", "a\n", "a\0", "a\x7f", "\udcff", "\ud800", "\ufeffa", "k" * 4097, 7, b"a"]
)
def test_a_key_that_kaldi_could_not_read_back_is_refused(key):
    with pytest.raises(InputError, match="^a.ark: .*key"), write_table("ark,scp:a.ark,a.scp") as writer:
        writer["good"] = np.eye(2)
        writer[key] = np.eye(2)
    assert not os.listdir()


def changed(name, **fields):
    return dataclasses.replace(sample_table(name, [3])[1]["utt0"], **fields)


@pytest.mark.parametrize(
    ("value", "keywords", "message"),
    [
        (np.zeros((2, 2, 2)), {}, "no type for an array of float64 with the shape"),
        (np.eye(2, dtype=int), {}, "convert it to float32"),
        (np.zeros(2, complex), {}, "no type for an array of complex128"),
        ({"a": 1}, {}, "no type for this dict"),
        ([], {}, "say which kind"),
        (np.array([2**31]), {}, "do not fit Kaldi's 32-bit integers"),
        (np.array([0.5]), {"kind": "int-vector"}, "integers are needed"),
        (np.zeros(3), {"kind": "matrix"}, "a matrix is needed"),
        (np.full((9, 2), np.nan), {"compress": "CM"}, "cannot be compressed"),
        (np.zeros(3), {"compress": "CM"}, "only matrices can be compressed"),
        (Wave(8000, np.array([0.5])), {}, "scale and round them first"),
        (["two words"], {}, "could not read back the word"),
        (Posterior(np.array([0, 2, 1]), np.zeros(1, int), np.ones(1)), {}, "offsets must be integers that rise"),
        (changed("lattice", target=np.full(5, 3)), {}, "an arc to a state that it does not have"),
        (changed("lattice", source=np.array([1, 0, 0, 0, 0])), {}, "sorted by source"),
        (changed("lattice", ilabel=np.zeros(2, int)), {}, "ilabel has the shape"),
        (changed("lattice", start=3), {}, "starts at state 3"),
        (changed("compact-lattice", string_offsets=np.array([0, 99, 0, 0, 0, 0])), {}, "string offsets must rise"),
    ],
)
def test_a_value_that_cannot_be_written(value, keywords, message):
    with pytest.raises(InputError, match=f"^a.ark: utt: .*{message}"), write_table("ark:a.ark", **keywords) as writer:
        writer["utt"] = value
    assert not os.listdir()


def test_kinds_that_no_reader_could_mix_are_refused():
    with pytest.raises(InputError, match="b: this is WAV audio, and the entry before"), write_table("ark:a") as writer:
        writer["a"] = np.eye(2)
        writer["b"] = Wave(8000, np.zeros(2))


def test_a_failed_write_keeps_the_old_file_and_leaves_no_other():
    """A limit on file sizes stands in for a full disk."""
    write_object("old.ark", np.eye(2))
    program = """if True:
        import resource, numpy, kaldi_subspace as ks
        ks.write_table
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))
        for wspecifier in ("ark,scp:old.ark,new.scp", "ark:new.gz"):
            for rows in (100, 10000):  # the failure comes on closing, and on writing
                try:
                    with ks.write_table(wspecifier) as writer:
                        writer["a"] = numpy.random.rand(rows, 5)
                except ks.InputError as error:
                    print(error)
    """
    printed = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
    assert printed.splitlines() == [
        f"{name}: cannot write: File too large" for name in ["old.ark"] * 2 + ["new.gz"] * 2
    ]
    assert os.listdir() == ["old.ark"]
    assert_same(read_object("old.ark"), np.eye(2))
