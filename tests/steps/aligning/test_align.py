"""`align`, against planted alignments and against Kaldi."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace import load_model, read_object, read_table
from kaldi_subspace.io.tree import read_tree
from kaldi_subspace.steps.alignments import AlignmentDir, read_transitions
from tests.experiment import write_entries, write_features

SGMM = ("train-sgmm", "--num-gauss=4", "--num-iters=6", "--phn-dim=4", "--spk-dim=2")


def agreement(directory, reference):
    ours, theirs = (dict(AlignmentDir(path).pdf_ids()) for path in (directory, reference))
    return np.concatenate([ours[utt] == theirs[utt] for utt in ours]).mean()


def keys(path):
    return [key for key, _ in read_table(Path(path))]


def test_each_source_of_graphs_finds_the_planted_alignment(recipe, cli):
    assert "graphs compiled from lang" in cli("align", "train", "lang", "ali", "a b").err
    Path("lang/L.fst").unlink()
    assert "graphs in a b/fsts.JOB.gz" in cli("align", "--nj=2", "train", "lang", "a b", "stored").err
    assert "within the phone sequences of ali/" in cli("align", "train", "lang", "ali", "phones").err
    assert agreement("a b", "ali") > 0.95
    assert agreement("stored", "a b") == agreement("phones", "a b") == 1
    assert Path("stored/fsts.2.gz").exists() and not Path("phones/fsts.1.gz").exists()
    pdfs = np.concatenate([pdfs for _, pdfs in AlignmentDir("stored").pdf_ids()])
    np.testing.assert_array_equal(read_object("stored/final.occs"), np.bincount(pdfs))
    error = cli("align", "test", "lang", "ali", "out", check=False).error
    assert "only 0 of its 16" in error and "t1-0: it has no alignment in ali" in error
    Path("ali/ali.1.gz").unlink()
    error = cli("align", "train", "lang", "ali", "out", check=False).error
    assert all(name in error for name in ("lang/L.fst", "ali/fsts.1.gz", "ali/ali.1.gz"))


def test_failures_are_counted_and_named(recipe, cli):
    cli("align", "train", "lang", "ali", "out")
    feats = recipe.features()
    write_features(recipe.data, feats | {"s1-1": feats["s1-1"][:5], "s2-2": feats["s2-2"][:0]})
    Path("train/text").write_text("".join(Path("train/text").read_text().splitlines(True)[1:]))
    assert "only 29 of its 32" in cli("align", "--max-skipped=0", "train", "lang", "ali", "out", check=False).error
    assert len(keys("out/ali.1.gz")) == 32
    log = cli("align", "train", "lang", "ali", "out").err
    assert log.endswith("3 failed\n") and "s1-1 has no alignment: its 5 frames" in log
    assert [line.split()[0] for line in Path("out/failed").read_text().splitlines()] == ["s1-0", "s1-1", "s2-2"]
    assert len(keys("out/ali.1.gz")) == 29


def test_a_stored_graph_of_another_transcript_is_not_used(recipe, cli):
    cli("align", "train", "lang", "ali", "first")
    Path("train/text").write_text("s1-0 p1\n" + "".join(Path("train/text").read_text().splitlines(True)[1:]))
    log = cli("align", "--graphs=stored", "train", "lang", "first", "out").err
    assert "s1-0 has no alignment: its graph in first has other words" in log


def test_silence_grows_with_its_boost(recipe, cli):
    for name, boost in (("less", 0.001), ("more", 1000)):
        cli("align", f"--boost-silence={boost}", "train", "lang", "ali", name)
    assert read_object("more/final.occs")[6:].sum() > read_object("less/final.occs")[6:].sum()


def test_transforms_are_divided_anew_and_old_files_go(recipe, cli):
    Path("fmllr").mkdir()
    matrices = {f"s{n}": np.eye(9, 10, dtype=np.float32) * (1 + n / 100) for n in range(1, 5)}
    write_entries(Path("fmllr/trans.1"), matrices)
    cli("align", "--nj=6", "--transform-dir=fmllr", "train", "lang", "ali", "first")
    assert [keys(f"first/trans.{job}") for job in (1, 4, 6)] == [["s1"], ["s4"], []]
    cli("align", "--nj=2", "train", "lang", "first", "second")
    assert {utt[:2] for utt in keys("second/ali.2.gz")} == {*keys("second/trans.2")} == {"s3", "s4"}
    np.testing.assert_array_equal(dict(read_table(Path("second/trans.2")))["s3"], matrices["s3"])
    cli("align", "train", "lang", "ali", "first")
    assert sorted(path.name for path in Path("first").glob("*.[0-9]*")) == ["ali.1.gz", "fsts.1.gz"]


def test_an_sgmm_gets_vectors_for_new_speakers(recipe, cli):
    cli(*SGMM, "train", "lang", "ali", "sgmm")
    assert "align the data first" in cli("make-denlats", "test", "lang", "sgmm", "lats", check=False).error
    cli("align", "test", "lang", "sgmm", "out")
    vectors = dict(read_table(Path("out/vecs.1")))
    assert list(vectors) == ["t1", "t2"] and all(np.abs(vector).sum() > 0 for vector in vectors.values())
    assert keys("out/gselect.1.gz") == keys("out/ali.1.gz") and Path("out/final.alimdl").exists()
    assert "decoded 16" in cli("make-denlats", "test", "lang", "out", "lats").err


def test_no_input_and_no_model_is_replaced(recipe, cli):
    assert "also an input" in cli("align", "train", "lang", "ali", "ali", check=False).error
    shutil.copytree("ali", "trained")
    assert "holds a model" in cli("align", "train", "lang", "ali", "trained", check=False).error
    assert "holds a model" in cli("make-denlats", "train", "lang", "ali", "trained", check=False).error


@pytest.mark.parametrize(
    ("old", "new", "cause"), [("p1", "P1", "no oov.int"), (" p", " P", "differ in case"), (" p", "\ns9 p", "text")]
)
def test_transcripts_that_the_lexicon_lacks_are_refused(recipe, cli, old, new, cause):
    Path("train/text").write_text(Path("train/text").read_text().replace(old, new))
    assert cause in cli("align", "train", "lang", "ali", "out", check=False).error


def test_the_tree_gives_each_state_of_an_alignment_its_pdf(an4):
    tree, transitions = read_tree(Path("exp/tri3_ali/tree")), read_transitions(Path("exp/tri3_ali/final.mdl"))
    _, alignment = next(AlignmentDir("exp/tri3_ali").transition_ids())
    phones, lengths = zip(*transitions.split_to_phones(alignment), strict=True)
    positions = np.repeat(np.arange(len(phones)), lengths)
    pdfs = [
        tree.pdf_of((0, *phones, 0)[n : n + 3], s)
        for n, s in zip(positions, transitions.hmm_state_of[alignment], strict=True)
    ]
    assert pdfs == transitions.pdf_of[alignment].tolist()


@pytest.mark.parametrize("graphs", ["compile", "stored", "phones"])
def test_kaldis_aligner_agrees(few, cli, graphs):
    cli("align", f"--graphs={graphs}", "data/few", "data/lang", "exp/tri3_ali", "ours")
    cli("dump-features", "--transform-dir=exp/tri3_ali", "exp/tri3_ali", "data/few", "ark:feats.ark")
    few(
        "mkdir theirs; cp exp/tri3_ali/final.mdl theirs; gmm-align-compiled --acoustic-scale=0.1 --self-loop-scale=0.1 "
        "--beam=10 --retry-beam=40 theirs/final.mdl 'ark:gunzip -c exp/tri3_ali/fsts.*.gz|' ark:feats.ark ark:- "
        "| gzip > theirs/ali.1.gz"
    )
    assert keys("ours/ali.1.gz") == keys("theirs/ali.1.gz")
    assert agreement("ours", "theirs") > 0.999


def test_a_narrow_beam_is_retried(few, cli):
    """Half of the transcripts are doubled, which leaves the best paths far from their end."""
    few("sed -i -E '1~2 s/( .*)/\\1\\1/' data/few/text")
    arguments = "--beam=5", "--max-skipped=1", "data/few", "data/lang", "exp/tri3"
    cli("align", "--retry-beam=0", *arguments, "once")
    log = cli("align", "--retry-beam=400", *arguments, "twice").err
    saved = len(keys("twice/ali.1.gz")) - len(keys("once/ali.1.gz"))
    assert saved > 0 and f"; {saved} needed the retry beam" in log


def test_kaldi_goes_on_from_our_directory(few, cli):
    cli("align", "--nj=2", "data/few", "data/lang", "exp/tri3_ali", "ours")
    few("steps/train_ubm.sh --num-iters 1 --intermediate-num-gauss 100 10 data/few data/lang ours ubm")
    few("steps/align_si.sh --nj 2 --use-graphs true data/few data/lang ours theirs")
    assert keys("theirs/ali.2.gz") == keys("ours/ali.2.gz")
    assert Path("ubm/final.ubm").stat().st_size and load_model("ours").dim == 40


def test_kaldi_trains_on_the_alignments_of_a_model_that_it_cannot_read(few, cli):
    cli("train-mfa", "--num-gauss=8", "--num-iters=2", "data/few", "data/lang", "exp/tri3_ali", "mfa")
    cli("align", "--nj=2", "data/few", "data/lang", "mfa", "ours")
    few("steps/train_sat.sh --num-iters 3 --realign-iters 2 200 400 data/few data/lang ours sat")
    phones = []
    for directory in map(AlignmentDir, ("ours", "sat")):
        phones.append(np.concatenate([directory.transitions.phone_of[ids] for _, ids in directory.transition_ids()]))
    assert (phones[0] == phones[1]).mean() > 0.9
