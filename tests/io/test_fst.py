import gzip
import struct

import kaldifst
import numpy as np
import pytest

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.fst import read_fst, read_fst_archive
from tests.hmm.toy import arcs_of, fst_bytes, make_fst, phone_loop, random_fst


def contents(fst):
    return fst.start, arcs_of(fst), fst.final_cost.tolist()


def through_openfst(fst, path, const=False, symbols=False):
    made = kaldifst.StdVectorFst()
    for state in range(fst.num_states):
        made.add_state()
        made.set_final(state, float(fst.final_cost[state]))
    made.start = fst.start
    for source, target, ilabel, olabel, cost in arcs_of(fst):
        made.add_arc(source, kaldifst.StdArc(ilabel, olabel, cost, target))
    if symbols:
        table = kaldifst.SymbolTable("words")
        for word in ("<eps>", "žába", "b"):
            table.add_symbol(word)
        made.input_symbols = made.output_symbols = table
    (kaldifst.StdConstFst(made) if const else made).write(str(path))
    return path


@pytest.mark.parametrize("symbols", [False, True])
@pytest.mark.parametrize("const", [False, True])
def test_what_openfst_writes_is_read(tmp_path, const, symbols):
    fst = random_fst(np.random.default_rng(0), 300, 3000)
    assert contents(read_fst(through_openfst(fst, tmp_path / "a.fst", const, symbols))) == contents(fst)


@pytest.mark.parametrize("symbols", [False, True])
def test_an_aligned_const_graph_is_read(kaldi, tmp_path, symbols):
    plain = through_openfst(phone_loop(), tmp_path / "a.fst", symbols=symbols)
    kaldi(f"fstconvert --fst_type=const --fst_align {plain} {tmp_path}/aligned.fst")
    assert contents(read_fst(tmp_path / "aligned.fst")) == contents(phone_loop())


def test_a_state_with_many_arcs_and_a_header_with_no_count(tmp_path):
    fst = make_fst([(1, 0, label, 0, 0.5) for label in range(2000)], {0: 1})
    (tmp_path / "a.fst").write_bytes(fst_bytes(fst, num_states=-1))
    assert contents(read_fst(tmp_path / "a.fst")) == contents(fst)


def test_an_archive_of_graphs(tmp_path):
    graphs = {"a": phone_loop(2), "b": phone_loop(300), "c": phone_loop(1)}
    data = b"".join(key.encode() + b" " + fst_bytes(fst) for key, fst in graphs.items())
    (tmp_path / "fsts.1.gz").write_bytes(gzip.compress(data))
    found = {key: contents(fst) for key, fst in read_fst_archive(tmp_path / "fsts.1.gz")}
    assert found == {key: contents(fst) for key, fst in graphs.items()}
    (tmp_path / "fsts.1.gz").write_bytes(gzip.compress(data[:-3]))
    with pytest.raises(InputError, match="fsts.1.gz: c: cut short"):
        list(read_fst_archive(tmp_path / "fsts.1.gz"))


@pytest.mark.parametrize("const", [False, True])
def test_a_file_cut_anywhere_is_refused(tmp_path, const):
    data = through_openfst(phone_loop(1), tmp_path / "a.fst", const, symbols=True).read_bytes()
    for length in range(len(data)):
        (tmp_path / "a.fst").write_bytes(data[:length])
        with pytest.raises(InputError, match="a.fst: "):
            read_fst(tmp_path / "a.fst")


@pytest.mark.parametrize(
    ("const", "offset", "patch", "cause"),
    [
        (False, 0, b"0 1 ", "expected a binary OpenFst graph"),
        (False, 8, b"ngrams", "type is 'ngrams'"),
        (False, 18, b"lattice4", "arc type is 'lattice4'"),
        (False, 26, struct.pack("<i", 3), "version 3"),
        (False, 42, struct.pack("<q", 9), "starts in state 9"),
        (False, 50, struct.pack("<q", 1 << 50), "cut short"),
        (False, 70, struct.pack("<q", 1 << 50), "cut short"),
        (False, 78, struct.pack("<i", -2), "negative label"),
        (False, 86, struct.pack("<f", np.nan), "NaN"),
        (False, 90, struct.pack("<i", 9), "leads to state 9"),
        (True, 57, struct.pack("<q", 1 << 50), "cut short"),
        (True, 73, struct.pack("<i", 1 << 30), "do not share out"),
    ],
)
def test_damage_is_named(tmp_path, const, offset, patch, cause):
    data = through_openfst(phone_loop(), tmp_path / "a.fst", const).read_bytes()
    (tmp_path / "a.fst").write_bytes(data[:offset] + patch + data[offset + len(patch) :])
    with pytest.raises(InputError, match=f"a.fst: .*{cause}"):
        read_fst(tmp_path / "a.fst")
