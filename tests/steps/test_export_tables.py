"""ali-to-pdf, ali-to-phones, lattice-to-post and dump-features, against Kaldi's outputs."""

import gzip
import itertools
from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace import read_table
from kaldi_subspace.io.symbols import read_symbols
from tests.io.samples import assert_same

pytestmark = pytest.mark.usefixtures("an4")


def first_three(path, kind=None):
    return dict(itertools.islice(read_table(Path(path), kind), 3))


def test_pdfs(cli):
    assert "wrote 948 utterances" in cli("ali-to-pdf", "exp/tri3_ali", "ark,scp:pdf.ark,pdf.scp").err
    assert_same(first_three("pdf.scp"), first_three("golden/tables/ali.pdf.txt"))


def test_phones_in_every_form(cli):
    pairs = first_three("golden/tables/ali.phones.txt")
    names = {number: name for name, number in read_symbols("exp/tri3_ali/phones.txt").items()}
    for flags, kind, convert in [
        ([], None, lambda value: value[:, 0]),
        (["--write-lengths"], None, lambda value: value),
        (["--per-frame"], None, lambda value: np.repeat(*value.T)),
        (["--names"], "tokens", lambda value: [names[phone] for phone in value[:, 0]]),
    ]:
        cli("ali-to-phones", *flags, "exp/tri3_ali", "ark:phones.ark")
        assert_same(first_three("phones.ark", kind), {utt: convert(value) for utt, value in pairs.items()})
    lines = cli(
        "ali-to-phones", "--ctm-output", "--names", "--frame-shift=0.0125", "exp/tri3_ali", "-"
    ).out.splitlines()
    assert lines[:2] == [f"fash-an251 1 0.0000 0.3625 {names[1]}", f"fash-an251 1 0.3625 0.1625 {names[130]}"]


@pytest.mark.parametrize(("flag", "output"), [("--ctm-output", "-"), ("--write-lengths", "ark,t:-")])
def test_phones_are_kaldis_to_the_byte(cli, kaldi, flag, output):
    theirs = kaldi(f"gunzip -c exp/tri3_ali/ali.*.gz | ali-to-phones {flag} exp/tri3_ali/final.mdl ark:- {output}")
    assert cli("ali-to-phones", flag, "exp/tri3_ali", output).out == theirs.decode()


@pytest.mark.parametrize("lattices", ["ark:golden/lattices/state-level.ark", "decode"])
def test_lattice_posteriors(cli, lattices):
    Path("decode").mkdir()
    Path("decode/lat.1.gz").write_bytes(gzip.compress(Path("golden/lattices/compact.ark").read_bytes()))
    cli("lattice-to-post", "exp/tri3", lattices, "ark:post.ark")
    ours = dict(read_table("ark:post.ark"))
    for utt, kaldis in read_table("ark:golden/tables/posterior.ark"):
        np.testing.assert_allclose(ours[utt].to_sparse(9999).toarray(), kaldis.to_sparse(9999).toarray(), atol=1e-3)


def test_an_empty_lattice_is_legal_and_a_foreign_one_is_not(cli):
    Path("lat.txt").write_text("empty \n\none-state \n0\n\n")
    done = cli("lattice-to-post", "exp/tri3/final.mdl", "ark:lat.txt", "ark,t:-")
    assert done.out == "empty \none-state \n" and "empty: the lattice is empty" in done.err
    Path("lat.txt").write_text("utt \n0 1 1 0,0,999999\n1\n\n")
    error = cli("lattice-to-post", "exp/tri3", "ark:lat.txt", "ark:post.ark", check=False).error
    assert "lat.txt: utt: the lattice has transition-id 999999" in error and not Path("post.ark").exists()


@pytest.mark.parametrize(("model", "flags"), [("tri1", []), ("tri3", ["--transform-dir", "exp/tri3/decode"])])
def test_features(cli, model, flags):
    cli("dump-features", *flags, f"exp/{model}", "data/test", "ark:feats.ark")
    ours = dict(read_table("ark:feats.ark"))
    assert len(ours) == 130
    for utt, kaldis in read_table(f"ark:golden/features/{model}.ark"):
        np.testing.assert_allclose(ours[utt], kaldis, atol=1e-4, strict=True)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("dump-features exp/tri3_ali data/test ark:out", "give --transform-dir"),
        ("dump-features data/lang data/test ark:out", "data/lang: is not a model directory"),
        ("ali-to-pdf data/test ark:out", "there is no ali.JOB.gz"),
        ("ali-to-phones --per-frame --ctm-output exp/tri3_ali out", "only one of"),
        ("ali-to-phones --ctm-output exp/tri3_ali ark:out", "a single file is needed"),
        (
            "lattice-to-post exp/tri3 ark:golden/tables/ali.ark ark:out",
            "holds an integer vector, and a lattice is needed",
        ),
    ],
)
def test_wrong_arguments(cli, arguments, message):
    assert message in cli(*arguments.split(), check=False).error
    assert not Path("out").exists()
