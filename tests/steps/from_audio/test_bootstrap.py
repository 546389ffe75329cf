import gzip
import shutil
from itertools import groupby

import numpy as np
import pytest

from kaldi_subspace import load_model, read_table
from kaldi_subspace.hmm.best_path import best_path
from kaldi_subspace.io.symbols import read_symbols
from kaldi_subspace.steps.alignments import AlignmentDir
from kaldi_subspace.steps.running.work_dir import WorkDir
from tests.tones import write

SMALL = ("--num-iters=8", "--num-gauss=40")


def unigrams(words):
    entries = [f"-1 {word}" for word in words]
    return ["\\data\\", f"ngram 1={len(words)}", "", "\\1-grams:", *entries, "", "\\end\\"]


@pytest.fixture
def data(tones, tmp_path):
    return shutil.copytree(tones.data, tmp_path / "data")


def test_the_alignments_find_the_planted_phones(tones, mono):
    directory, names = AlignmentDir(mono / "mono"), np.array(list(read_symbols(mono / "lang/phones.txt")))
    found = {utt: names[directory.transitions.phone_of[ids]] for utt, ids in directory.transition_ids()}
    assert list(found) == list(tones.phones)
    # Deltas reach four frames each way, so an edge may fall a few frames off.
    assert np.concatenate([found[utt] == truth for utt, truth in tones.phones.items()]).mean() > 0.8
    for utt, truth in tones.phones.items():
        assert [p for p, _ in groupby(found[utt])] == [p for p, _ in groupby(truth)]


def test_the_other_stages_take_the_directories(cli, tones, mono, tmp_path):
    cli("train-mfa", "--num-iters=3", tones.data, mono / "lang", mono / "mono", tmp_path)
    for model in (mono / "mono", tmp_path):
        best = cli("decode", "--decoder=builtin", "--model-dir", model, mono / "mono/graph", tones.data, tmp_path / "d")
        assert best.out.startswith("%WER 0.00 ")


def test_kaldi_takes_the_directories_and_finds_the_same_paths(recipe, tones, mono):
    exp, lang, data = mono / "mono", mono / "lang", tones.data
    recipe(
        f"""set -e; utils/validate_lang.pl {lang}
        apply-cmvn --utt2spk=ark:{data}/utt2spk scp:{data}/cmvn.scp scp:{data}/feats.scp ark:- |
          add-deltas ark:- ark:feats
        utils/sym2int.pl -f 2- {lang}/words.txt {data}/text >words
        compile-train-graphs {exp}/tree {exp}/final.mdl {lang}/L.fst ark:words ark:their.fsts
        gunzip -c {exp}/fsts.1.gz >our.fsts
        utils/mkgraph.sh {lang} {exp} their; ln -s {exp}/graph our
        for who in our their; do
          gmm-align-compiled --acoustic-scale=0.1 --self-loop-scale=0.1 --beam=100 {exp}/final.mdl \\
            ark:$who.fsts ark:feats ark:$who.ali
          gmm-latgen-faster --beam=50 {exp}/final.mdl $who/HCLG.fst ark:feats ark:$who.lat
        done"""
    )
    ours = np.concatenate([ids for _, ids in read_table(exp / "ali.1.gz")])
    for who in ("our", "their"):
        assert (np.concatenate([ids for _, ids in read_table(f"ark:{who}.ali")]) == ours).mean() > 0.995
    for (_, our), (_, their) in zip(read_table("ark:our.lat"), read_table("ark:their.lat"), strict=True):
        our, their = best_path(our, 0.1), best_path(their, 0.1)
        assert np.array_equal(our.words, their.words)
        assert our.graph_cost == pytest.approx(their.graph_cost, abs=0.05)


def test_a_stopped_run_goes_on_to_the_same_model_with_more_jobs(cli, tones, mono, tmp_path, monkeypatch):
    root, save = tmp_path / "a b;$c|", WorkDir.save
    arguments = ("bootstrap", *SMALL, tones.data, tones.lexicon, root / "lang", root / "mono")

    def save_and_stop(self, name, value):
        save(self, name, value)
        if name == "checkpoint" and value[0] == 5:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(WorkDir, "save", save_and_stop)
        assert cli(*arguments, check=False).status == 130
    assert not (root / "mono/final.mdl").exists()
    assert "going on from iteration 5" in cli(*arguments, "--nj=2").err
    ours, theirs = (load_model(path / "mono").density.gaussians for path in (root, mono))
    np.testing.assert_allclose(ours.means, theirs.means, atol=0.01)
    assert len(list(AlignmentDir(root / "mono").transition_ids())) == len(tones.phones)


def test_an_arpa_file_decides_between_homophones(cli, tones, data, tmp_path):
    arpa = tmp_path / "lm.arpa.gz"
    arpa.write_bytes(
        gzip.compress("\r\n".join(unigrams(["<s>", "</s>", "AB", "ABC", "DAH", "CD", "BD", "ZED"])).encode())
    )
    lines = (data / "text").read_text().splitlines()
    write(data / "text", [lines[0] + " AB" * 50, lines[1].rpartition(" ")[0] + " NEW", *lines[3:]])
    lexicon = write(tmp_path / "lexiconp.txt", [line.replace(" ", "(2) 0.9 ", 1) for line in tones.lexicon.open()])
    log = cli("bootstrap", *SMALL, "--arpa", arpa, data, lexicon, tmp_path / "lang", tmp_path / "mono").err
    for warning in (
        "such as ZED",
        "most often NEW",
        "ann-0 has no alignment: its audio",
        "ann-2 has no alignment: it has no",
    ):
        assert warning in log
    cli("decode", "--decoder=builtin", tmp_path / "mono/graph", tones.data, tmp_path / "mono/decode")
    words = (tmp_path / "mono/decode/scoring_kaldi/penalty_0.0/10.txt").read_text().split()
    assert "DAH" in words and "DA" not in words


@pytest.mark.parametrize(
    "name, lines, cause",
    [
        ("lexicon.txt", ["AB a b", "DA"], "line 2: DA has no phones"),
        ("lexicon.txt", ["AB a #1"], "#1 is reserved"),
        ("lexicon.txt", ["<s> SIL"], "<s> is reserved"),
        ("lexicon.txt", ["AB 1.0 a b"], "looks like a probability"),
        ("lexicon.txt", [], "has no word"),
        ("lexicon.txt", ["ab a b"], "do the two differ in case?"),
        ("data/text", ["ann-0 <s> AB"], "ann-0: <s> is reserved"),
        ("data/text", ["ann-0"], "has no words"),
        ("data/text", ["ann-0 AB"], "only 1 of its 24 utterances could be aligned"),
        ("lm", ["hello"], "is not an ARPA file"),
        ("lm", unigrams(["<s>", "</s>", "ab"]), "do the two differ in case?"),
        ("lm", unigrams(["<s>", "AB"]), "lm: "),
        ("lm", [*unigrams(["<s>", "</s>", "AB"])[:-2], "x CD", "\\end\\"], "is not a valid ARPA file: line 8"),
        ("lang/L.fst", [], "holds files that bootstrap did not make"),
    ],
)
def test_bad_input(cli, tones, data, tmp_path, name, lines, cause):
    shutil.copy(tones.lexicon, tmp_path)
    write(tmp_path / name, lines)
    arpa = ["--arpa", tmp_path / "lm"] * (name == "lm")
    paths = [tmp_path / name for name in ("lexicon.txt", "lang", "mono")]
    assert cause in cli("bootstrap", "--num-iters=1", *arpa, data, *paths, check=False).error
    assert not (tmp_path / "mono/final.mdl").exists()
