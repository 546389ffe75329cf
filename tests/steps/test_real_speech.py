"""The main job on AN4, and Kaldi's own tools on what it leaves."""

import os
import re
from pathlib import Path

import pytest

TRAIN = ["data/train", "data/lang", "exp/tri3_ali"]
FLAGS = "--update-flags=vMwSct"  # Kaldi's default asks for a speaker subspace
DECODE = ["decode", "--decoder=builtin", "--beam=20", "--lattice-beam=10", "--transform-dir=exp/tri3/decode"]


def best(cli, *arguments):
    """The error rate, and the language-model weight and penalty that gave it."""
    line = cli(*arguments).out
    return float(line.split()[1]), *line.strip().rsplit("_", 2)[1:]


def kaldis_error_rate(kaldi, lattices, weight, penalty):
    text = kaldi(
        f"lattice-scale --inv-acoustic-scale={weight} 'ark:gunzip -c {lattices} |' ark:- |"
        f"lattice-add-penalty --word-ins-penalty={penalty} ark:- ark:- | lattice-best-path ark:- ark,t:- |"
        "int2sym.pl -f 2- data/lang/words.txt | compute-wer --text --mode=strict ark:data/test/text ark:-"
    )
    return float(re.search(rb"%WER (\S+)", text)[1])


def test_mfa_beats_the_gmm_that_aligned_it(an4, cli):
    cli("train-mfa", *TRAIN, "exp/mfa4")
    assert best(cli, *DECODE, "exp/tri3/graph", "data/test", "exp/mfa4/decode")[0] <= 5.3


def test_kaldis_sgmm_decodes_as_in_kaldi(an4, cli):
    assert best(cli, *DECODE, "exp/sgmm4/graph", "data/test", "exp/sgmm4/decode")[0] == pytest.approx(3.88, abs=0.3)


def test_kaldis_graph_decoder_and_lattice_tools_take_our_mfa(kaldi, an4, cli):
    cli("train-mfa", "--ubm=exp/ubm4/final.ubm", *TRAIN, "exp/mfa4")
    ours, *setting = best(cli, *DECODE, "exp/tri3/graph", "data/test", "exp/mfa4/decode")
    assert kaldis_error_rate(kaldi, "exp/mfa4/decode/lat.1.gz", *setting) == pytest.approx(ours, abs=0.01)
    (an4 / "utils").symlink_to(Path(os.environ["KALDI_ROOT"]) / "egs/wsj/s5/utils")
    kaldi("utils/mkgraph.sh data/lang exp/mfa4 exp/mfa4/graph")
    theirs = best(cli, *DECODE, "--decoder=kaldi", "exp/mfa4/graph", "data/test", "exp/mfa4/decode_kaldi")[0]
    assert theirs == pytest.approx(ours, abs=0.3)


def test_kaldis_sgmm2_tools_take_our_sgmm_and_smm(kaldi, an4, cli):
    sizes = ["--num-iters=6", "--num-substates=1000"]
    cli("train-sgmm", "--ubm=exp/ubm4/final.ubm", "--phn-dim=20", *sizes, *TRAIN, "exp/ours")
    cli("train-smm", "--sources=exp/ours,exp/ours", "--own-ubm=false", *sizes, *TRAIN, "exp/smm")
    cli("dump-features", "--transform-dir=exp/tri3/decode", "exp/ours", "data/test", "ark:feats.ark")
    kaldi("sgmm2-gselect exp/ours/final.mdl ark:feats.ark ark:gselect")
    for model in ("exp/ours", "exp/smm"):
        ours, *setting = best(cli, *DECODE, "exp/tri3/graph", "data/test", f"{model}/decode")
        assert re.search(rb"phone vector space\s+20", kaldi(f"sgmm2-info {model}/final.mdl"))
        kaldi(
            "sgmm2-latgen-faster --acoustic-scale=0.1 --beam=20 --lattice-beam=10 --gselect=ark:gselect "
            f"{model}/final.mdl exp/tri3/graph/HCLG.fst ark:feats.ark 'ark:| gzip >lat.gz' ark:/dev/null ark:ali"
        )
        assert kaldis_error_rate(kaldi, "lat.gz", *setting) == pytest.approx(ours, abs=0.3)
        kaldi(
            "ali-to-post ark:ali ark:- |"
            f"sgmm2-acc-stats {FLAGS} --gselect=ark:gselect {model}/final.mdl ark:feats.ark ark:- acc"
            f" && sgmm2-est {FLAGS} {model}/final.mdl acc next.mdl"
        )
