"""`make-denlats`, and the reader of its directory."""

from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace import InputError, read_table
from kaldi_subspace.hmm.best_path import best_path
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.fst import read_fst
from kaldi_subspace.io.tokens import write_tokens
from kaldi_subspace.steps.denlats import Denlats, report_skipped
from tests.experiment import write_entries
from tests.hmm.toy import make_lattice, toy_transitions
from tests.transcribed import hide_kaldi


def opened(path="lats", model="ali/final.mdl"):
    return Denlats(Path(path), DataDir("train"), Path(model))


def test_lattices_come_back_in_any_order(recipe, cli):
    cli("make-denlats", "--nj=3", "--acwt=0.2", "train", "lang", "ali", "lats")
    planted = recipe.alignments()
    wanted = [(utt, len(ids)) for utt, ids in planted.items()][::-3]
    reader = opened()
    found = {utt: reader.get(utt, frames) for utt, frames in wanted}
    assert np.concatenate([best_path(found[utt], 0.2).alignment == planted[utt] for utt in found]).mean() > 0.9
    grammar = read_fst("lats/dengraph/G.fst")
    np.testing.assert_allclose(np.exp(-np.append(grammar.cost, grammar.final_cost)), [2 / 9] * 4 + [1 / 9], 1e-5)


def test_the_graph_follows_the_transcripts(recipe, cli):
    graph = Path("lats/dengraph/HCLG.fst")
    cli("make-denlats", "train", "lang", "ali", "lats")
    before = graph.stat().st_mtime_ns
    cli("make-denlats", "--beam=12", "train", "lang", "ali", "lats")
    assert graph.stat().st_mtime_ns == before
    Path("train/text").write_text(Path("train/text").read_text().replace("p4", "p3"))
    cli("make-denlats", "train", "lang", "ali", "lats")
    assert read_fst(graph).olabel.max() == 3


def test_missing_lattices_are_counted_and_wrong_ones_refused(recipe, cli):
    cli("make-denlats", "--graph-dir=graph", "train", "lang", "ali", "lats")
    lengths = {utt: len(ids) for utt, ids in recipe.alignments().items()}
    lattices = dict(read_table(Path("lats/lat.1.gz"), "lattice"))
    del lattices["s1-0"]
    write_entries(Path("lats/lat.1.gz"), lattices | {"s1-1": make_lattice([], {})}, "lattice")
    reader = opened()
    assert sum(reader.get(*each) is not None for each in lengths.items()) == 30
    assert reader.skipped == {"s1-0": "it has no lattice", "s1-1": "its lattice is empty"}
    with pytest.raises(InputError, match="only 30 of 32"):
        report_skipped(Path("lats"), list(reader.skipped.items()), 30, 0.05)
    with pytest.raises(InputError, match=f"lat.1.gz: s2-0: the lattice has {lengths['s2-0']} frames, .* has 7"):
        reader.get("s2-0", 7)
    with write_tokens(Path("other.mdl")) as writer:
        toy_transitions(4, 3).write(writer)
    with pytest.raises(InputError, match=r"another tree \(8 pdfs.*\(12 pdfs"):
        opened(model="other.mdl")
    Path("lats/0.trans_mdl").unlink()  # as in Kaldi's directories
    with pytest.raises(InputError, match=r"s2-0: the lattice is from another tree than other\.mdl"):
        opened(model="other.mdl").get("s2-0", lengths["s2-0"])


def test_triphones_need_kaldi_or_a_graph(an4, cli, monkeypatch):
    hide_kaldi(monkeypatch)
    assert (
        "give --graph-dir" in cli("make-denlats", "data/train", "data/lang", "exp/tri3_ali", "lats", check=False).error
    )


def test_kaldi_makes_the_same_lattices_and_takes_ours(few, cli):
    few("steps/make_denlats.sh --nj 2 --beam 13 data/few data/lang exp/tri1_ali theirs")
    cli("make-denlats", "--nj=2", "--decoder=builtin", "data/few", "data/lang", "exp/tri1_ali", "our lats")
    ours, theirs = (dict(read_table(Path(name, "lat.2.gz"), "lattice")) for name in ("our lats", "theirs"))
    assert list(ours) == list(theirs)
    paths = {utt: best_path(ours[utt], 0.1) for utt in ours}
    for utt, path in paths.items():
        other = best_path(theirs[utt], 0.1)
        assert path.words.tolist() == other.words.tolist()
        assert path.graph_cost + 0.1 * path.acoustic_cost == pytest.approx(
            other.graph_cost + 0.1 * other.acoustic_cost, abs=0.05
        )
    unpacked = "gunzip -c 'our lats/lat.2.gz'"
    decoded = few(f"{unpacked} | lattice-mbr-decode --acoustic-scale=0.1 ark:- ark,t:-").decode().splitlines()
    assert np.mean([list(map(int, row[1:])) == paths[row[0]].words.tolist() for row in map(str.split, decoded)]) > 0.9
    few(f"{unpacked} | lattice-lmrescore --lm-scale=1 ark:- theirs/lang/G.fst ark:doubled.ark")
    grammar = read_fst("our lats/dengraph/G.fst")
    costs = dict(zip(grammar.olabel, grammar.cost, strict=True))
    for utt, lattice in read_table(Path("doubled.ark"), "lattice"):
        if (path := best_path(lattice, 0.1)).words.tolist() == paths[utt].words.tolist():
            added = sum(costs[word] for word in path.words) + grammar.final_cost[0]
            assert path.graph_cost - paths.pop(utt).graph_cost == pytest.approx(added, abs=0.05)
    assert len(paths) < 0.2 * len(ours)
