"""Every kind survives writing and reading, and no cut archive gives a wrong value."""

import gzip
from pathlib import Path

import numpy as np
import pytest
from scipy import sparse

from kaldi_subspace import InputError, open_table, read_object, read_table, write_object, write_table
from kaldi_subspace.io.posterior import Posterior
from tests.io.samples import SAMPLES, archive_bytes, assert_same, lattice, sample_table

FORMS = [(name, form) for name in SAMPLES for form in "bt" if (name, form) != ("wave", "t")]
NEED_A_KIND = ("int", "float", "tokens")


def write(wspecifier, table, kind=None, **keywords):
    with write_table(wspecifier, kind, **keywords) as writer:
        for key, value in table.items():
            writer[key] = value


@pytest.mark.parametrize(("name", "form"), FORMS)
def test_every_kind_round_trips_by_every_route(name, form):
    for seed in range(8):
        # The largest values outgrow the reader's buffer.
        sizes = np.random.default_rng(seed).permutation([0, 1, 2, 9, 30, 1500 if seed == 0 else 4])
        kind, table = sample_table(name, sizes, seed)
        write(f"ark,scp,{form}:a.ark,a.scp", table, kind)
        for rspecifier in ["ark:a.ark", "scp:a.scp"] + ["ark:cat a.ark |"] * (seed == 0):
            assert_same(dict(read_table(rspecifier, kind)), table)
            with open_table(rspecifier, kind) as lookup:
                assert_same([lookup[key] for key in reversed(table)], list(reversed(table.values())))


@pytest.mark.parametrize(("name", "form"), [pair for pair in FORMS if pair[0] not in NEED_A_KIND])
def test_the_bytes_decide_the_kind(name, form):
    kind, table = sample_table(name)
    write(f"ark,{form}:a.ark", table, kind if name == "int-pairs" else None)
    read = dict(read_table("ark:a.ark"))
    if form == "t" and name.startswith("double"):  # text does not say how precise it is
        table = {key: value.astype(np.float32) for key, value in table.items()}
    assert_same(read, table)


@pytest.mark.parametrize(("name", "form"), FORMS)
def test_objects_with_no_key(name, form):
    kind, table = sample_table(name)
    for value in table.values():
        write_object("object.gz", value, form == "b", kind=kind)
        assert_same(read_object("object.gz", kind), value)


def read_until_error(path, kind):
    entries = {}
    try:
        entries.update(read_table(path, kind))
    except InputError as error:
        assert str(path) in str(error) and "\n" not in str(error)
        return entries, True
    return entries, False


@pytest.mark.parametrize("name", [*(name for name in SAMPLES if name != "tokens"), "CM", "CM2", "CM3"])
def test_an_archive_cut_at_every_byte_gives_whole_entries_or_an_error(name):
    compress = name if name.startswith("CM") else None
    kind, table = sample_table("matrix", (9, 0, 2)) if compress else sample_table(name, (3, 0, 2))
    whole, path = archive_bytes(table, kind, compress=compress), Path("cut.ark")
    path.write_bytes(whole)
    expected = list(read_table(path, kind))
    ends = [len(archive_bytes(dict(list(table.items())[:count]), kind, compress=compress)) for count in range(4)]
    for size in range(len(whole)):
        path.write_bytes(whole[:size])
        for told in [kind] + [None] * (name not in (*NEED_A_KIND, "int-pairs")):
            entries, failed = read_until_error(path, told)
            if told is None and name in ("posterior", "int-vector-list") and size == len(b"utt0 \0B") + 5 * (3 + 1):
                continue  # these very bytes are a whole archive of one integer vector
            assert failed == (size not in ends), size
            assert_same(list(entries.items()), expected[: sum(end <= size for end in ends[1:])])


def test_a_gzipped_archive_cut_at_every_byte_is_an_error():
    _, table = sample_table("int-vector")
    whole, path = gzip.compress(archive_bytes(table)), Path("cut.gz")
    for size in range(len(whole)):
        path.write_bytes(whole[:size])
        entries, failed = read_until_error(path, "int-vector")
        assert failed
        assert_same(entries, dict(list(table.items())[: len(entries)]))


def test_a_text_lattice_cut_at_any_line_is_an_error():
    lines = archive_bytes(sample_table("compact-lattice", [6])[1], binary=False).splitlines(keepends=True)
    for count in range(1, len(lines) - 1):
        Path("cut.txt").write_bytes(b"".join(lines[:count]))
        with pytest.raises(InputError, match="utt0: cut short"):
            list(read_table("ark:cut.txt", "lattice"))


def test_the_three_compressions_mix_and_stay_within_a_step():
    feats = np.random.default_rng(0).standard_normal((50, 6)).astype(np.float32)
    Path("a.ark").write_bytes(b"".join(archive_bytes({form: feats}, compress=form) for form in ("CM", "CM2", "CM3")))
    for (key, value), steps in zip(read_table("ark:a.ark", "matrix"), (63, 65535, 255), strict=True):
        assert f"{key} \0B{key} ".encode() in Path("a.ark").read_bytes()
        assert 0 < np.abs(value - feats).max() <= 0.55 * np.ptp(feats) / steps
        assert value.dtype == np.float32 and value.flags.c_contiguous and value.flags.writeable


@pytest.mark.parametrize("form", ["CM", "CM2", "CM3"])
@pytest.mark.parametrize("constant", [0, -7.5, 1e-30, 1e10])
def test_constant_matrices_and_columns_survive_compression(form, constant):
    feats = np.full((20, 3), constant, np.float32)
    for _ in range(2):
        write_object("a.mat", feats, compress=form)
        np.testing.assert_allclose(read_object("a.mat"), feats, rtol=1e-6, atol=np.ptp(feats) / 100)
        feats[:, 0] += np.linspace(0, 1e-3, 20)


def test_kaldis_empty_compressed_matrix_has_four_bytes_to_spare():
    Path("a.ark").write_bytes(b"empty \0BCM " + bytes(20) + archive_bytes({"next": np.eye(2)}))
    assert [value.shape for _, value in read_table("ark:a.ark")] == [(0, 0), (2, 2)]


@pytest.mark.parametrize("rows", [2, 5000])
def test_values_are_writable_and_independent(rows):
    write("ark:a.ark", {"a": np.zeros((rows, 3)), "b": np.zeros((rows, 3))})
    first, second = (value for _, value in read_table("ark:a.ark"))
    first += 1
    assert not second.any()


@pytest.mark.parametrize("form", "bt")
def test_infinities_nans_and_strided_big_endian_arrays(form):
    value = np.array([[np.nan, 0, np.inf], [-np.inf, 0, 1e-45]], ">f4")[:, ::2].T
    write_object("a.mat", value, form == "b")
    assert_same(read_object("a.mat"), value.astype(np.float32))


def test_posteriors_from_scipy_from_dense_arrays_and_from_lists():
    dense = np.array([[0, 0.25, 0.75], [0, 0, 0], [1, 0, 0]], np.float32)
    lists = [[(1, 0.25), (2, 0.75)], [], [(0, 1.0)]]
    write("ark,t:a.txt", {"coo": sparse.coo_array(dense), "dense": dense, "lists": lists}, "posterior")
    assert Path("a.txt").read_text().count(" [ 1 0.25 2 0.75 ] [ ] [ 0 1.0 ] \n") == 3
    for _, posterior in read_table("ark:a.txt"):
        assert_same(posterior.to_sparse(3).toarray(), dense)
    with pytest.raises(InputError, match="id 2, outside 0 to 1"):
        posterior.to_sparse(2)


def test_repeated_ids_are_kept_in_a_posterior_and_summed_in_a_sparse_array():
    posterior = Posterior(np.array([0, 3]), np.array([4, 1, 4], np.int32), np.array([0.5, 0.25, 0.25], np.float32))
    assert posterior.to_sparse().toarray().tolist() == [[0, 0.25, 0, 0, 0.75]]
    assert posterior.ids.tolist() == [4, 1, 4]


@pytest.mark.parametrize("binary", [True, False])
def test_a_lattice_that_does_not_start_at_state_zero(binary):
    value = lattice(np.random.default_rng(0), 5, compact=True)
    value.start = 2
    write_object("a.lat", value, binary)
    assert_same(read_object("a.lat"), value)
