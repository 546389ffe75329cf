import os
import shutil
from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace.hmm import error_rates
from kaldi_subspace.hmm.options import ScoringOptions
from kaldi_subspace.io.tables import write_table
from tests.hmm.toy import make_lattice

SCORE = ("score", "--min-lmwt", 1, "--max-lmwt", 3, "--word-ins-penalty", "0,2", "data", "lang", "decode")


def write(name, text, executable=False):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text)
    Path(name).chmod(0o755 if executable else 0o644)


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """In u1, "yes" beats "no" from weight 3 up. In u2, a penalty over 1 drops the second word."""
    monkeypatch.chdir(tmp_path)
    write("lang/words.txt", "<eps> 0\nyes 1\nno 2\n")
    write("data/text", "u1 yes\nu2 no\n")
    write("data/utt2spk", "u1 s\nu2 s\nu3 s\n")
    Path("decode").mkdir()
    with write_table(Path("decode/lat.1.gz"), "lattice") as writer:
        writer["u1"] = make_lattice([(0, 1, 1, 1, 0, 2.5), (0, 1, 1, 2, 1, 0)], {1: 0})
        writer["u2"] = make_lattice([(0, 1, 1, 2, 0, 0), (1, 2, 1, 1, 0, 0), (1, 2, 1, 0, 1, 0)], {2: 0})
    return tmp_path / "decode"


def test_default_weights_follow_the_acoustic_scale():
    assert ScoringOptions().lm_weights(0.1) == range(7, 21)
    assert ScoringOptions().lm_weights(0.2) == range(2, 11)
    assert ScoringOptions(max_lmwt=5).lm_weights(0.1) == range(5, 6)
    assert ScoringOptions(min_lmwt=30).lm_weights(0.1) == range(30, 31)


def test_weights_and_penalties_are_swept(toy, cli):
    write("decode/wer_17_0.5", "%WER 0.00 stale")
    assert cli(*SCORE).out == "%WER 0.00 [ 0 / 2, 0 ins, 0 del, 0 sub ] decode/wer_3_2.0\n"
    assert (toy / "wer_2_0.0").read_text().splitlines() == [
        "%WER 100.00 [ 2 / 2, 1 ins, 0 del, 1 sub ]",
        "%SER 100.00 [ 2 / 2 ]",
        "Scored 2 sentences, 0 not present in hyp.",
    ]
    assert len(list(toy.glob("wer_*"))) == 6
    assert (toy / "scoring_kaldi/penalty_0.0/3.txt").read_text() == "u1 yes\nu2 no yes\n"


def test_the_recipes_filters_apply_when_executable(toy, cli):
    write("data/text", "u1 YES\nu2 NO [noise]\n")
    write("local/wer_output_filter", "sed 's/yes/YES/; s/no$/NO/'\n", executable=True)
    write("local/wer_ref_filter", "#!/bin/sh\nsed 's/ .noise.//'\n")
    assert "[ 1 / 3, 0 ins, 1 del" in cli(*SCORE).out
    Path("local/wer_ref_filter").chmod(0o755)
    assert "[ 0 / 2," in cli(*SCORE).out
    write("local/wer_hyp_filter", "echo broken >&2; exit 4", executable=True)
    assert "local/wer_hyp_filter failed with status 4: broken" in cli(*SCORE, check=False).error


def test_utterances_on_one_side_only_are_named(toy, cli):
    write("data/text", "u1 yes\nu3 no\n")
    outcome = cli(*SCORE)
    assert "[ 0 / 1, 0 ins, 0 del, 0 sub ] [PARTIAL]" in outcome.out
    assert "the first is u3" in outcome.err and "the first is u2" in outcome.err
    write("data/text", "u3 no\n")
    assert "another data set" in cli(*SCORE, check=False).error


def test_a_word_that_the_table_lacks_is_refused(toy, cli):
    write("lang/words.txt", "<eps> 0\nyes 1\n")
    assert "lat.1.gz: u1: has word id 2" in cli(*SCORE, check=False).error


def test_a_very_long_utterance_is_counted_but_not_aligned(toy, cli, monkeypatch):
    monkeypatch.setattr(error_rates, "_MAX_ALIGNED_CELLS", 1)
    write("data/text", "u1 yes\nu2 no no no\n")
    cli(*SCORE)
    lines = (toy / "scoring_kaldi/wer_details/per_utt").read_text().splitlines()
    assert lines[3:] == ["u1 #csid 1 0 0 0", "u2 #csid 1 1 0 1"]


def test_kaldis_lattices_get_kaldis_published_rate(an4, cli):
    assert cli("score", "data/test", "data/lang", "exp/tri3/decode").out.startswith("%WER 5.30 [ 41 / 773,")


def test_the_files_are_those_of_kaldis_script(an4, cli, kaldi):
    for name in ("steps", "utils"):
        Path(name).symlink_to(Path(os.environ["KALDI_ROOT"], "egs/wsj/s5", name))
    sweep = ("--min-lmwt", "12", "--max-lmwt", "13", "data/test", "data/lang", "exp/tri3/decode")
    kaldi(f"steps/scoring/score_kaldi_wer.sh --word-ins-penalty 0.0,1.0 {' '.join(sweep)}")
    shutil.copytree("exp/tri3/decode", "theirs")
    cli("score", "--word-ins-penalty", "0.0,1.0", *sweep)

    def both(name):
        return [Path(root, name).read_text().splitlines() for root in ("exp/tri3/decode", "theirs")]

    for name in ("wer_12_0.0", "wer_13_1.0"):
        ours, theirs = both(name)
        assert ours == theirs[-3:]  # Kaldi's begin with the command line
    details = (f"wer_details/{name}" for name in ("lmwt", "wip", "per_spk"))
    for name in ("best_wer", "test_filt.txt", "penalty_1.0/12.txt", *details):
        ours, theirs = both(f"scoring_kaldi/{name}")
        assert [line.split() for line in ours] == [line.split() for line in theirs], name
    for name in ("per_utt", "ops"):  # among alignments with equally few errors, Kaldi's aligner may pick another
        ours, theirs = ({tuple(line.split()) for line in lines} for lines in both(f"scoring_kaldi/wer_details/{name}"))
        assert len(ours & theirs) > 0.8 * len(ours | theirs)
        assert {row for row in ours if "#csid" in row} == {row for row in theirs if "#csid" in row}
    ours, theirs = (
        [float(w.strip(",")) for w in lines[0].split() if "." in w]
        for lines in both("scoring_kaldi/wer_details/wer_bootci")
    )
    assert ours == pytest.approx(theirs, abs=0.08)


def scored(name, errors, words=10):
    lines = [f"u{utt} #csid {words - count} {count} 0 0\n" for utt, count in enumerate(errors)]
    write(f"{name}/scoring_kaldi/wer_details/per_utt", "".join(lines))
    return name


def table(outcome):
    rows = [line.translate(str.maketrans("[],", "   ")).split()[:-1] for line in outcome.out.splitlines()[1:]]
    return [list(map(float, row)) for row in rows]


def test_comparison_agrees_with_the_standard_errors_and_pairs_utterances(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    base = rng.integers(1, 9, 400)
    better = base - (np.arange(400) < 12)  # on the first speaker only, and far inside either system's own interval
    systems = scored("a", base), scored("b", better), scored("c", rng.permutation(base))
    first, second, third = table(cli("compare", *systems))
    margin = 1.96 * 10 * base.std() / 20
    assert first == pytest.approx(10 * base.mean() + np.array([0, -margin, margin]), abs=0.06)
    margin = 1.96 * 10 * (better - base).std() / 20
    assert second[3:6] == pytest.approx([-0.3, -0.3 - margin, -0.3 + margin], abs=0.01)
    assert second[6] < 0.001 and third[3] == 0 and third[6] > 0.9

    write("utt2spk", "".join(f"u{utt} s{utt // 20}\n" for utt in range(400)))
    assert table(cli("compare", "--utt2spk", "utt2spk", "a", "b"))[1][6] == pytest.approx(2 * 0.95**20, abs=0.04)


def test_only_decodings_of_one_test_set_are_compared(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    scored("a", [1, 2, 3])
    assert "only one has u2" in cli("compare", "a", scored("b", [1, 2]), check=False).error
    assert "9 words, but 10" in cli("compare", "a", scored("c", [1, 2, 3], words=9), check=False).error
    assert "score d first" in cli("compare", "a", "d", check=False).error
