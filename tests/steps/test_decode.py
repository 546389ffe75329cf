import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace.hmm.best_path import best_path
from kaldi_subspace.hmm.options import SearchOptions
from kaldi_subspace.io.tables import read_table, write_table
from kaldi_subspace.models.base import MixtureModel
from kaldi_subspace.models.gmm import DiagGaussians, Gmm
from kaldi_subspace.steps.decoding.one_pass import Acoustics, decode_pass
from kaldi_subspace.steps.model_files import save_model
from kaldi_subspace.steps.options import JobOptions
from kaldi_subspace.steps.running.jobs import Jobs
from tests.hmm.toy import fst_bytes, phone_loop, toy_transitions

SAID = {"a-1": [1, 3, 2], "a-2": [4], "b-1": [2, 2, 1, 4]}
DECODE = ("decode", "--acwt", 1, "--word-ins-penalty", 0, "graph", "data", "model/decode")
AN4 = ("--beam", 20, "--lattice-beam", 10, "--transform-dir", "exp/tri3/decode", "exp/tri3/graph", "data/test")


def speech(phones):
    """Pdf p's mean is 4 times unit vector p."""
    return np.repeat(
        4 * np.eye(8, dtype=np.float32)[[2 * p - 2 + state for p in phones for state in (0, 1)]], 3, axis=0
    )


def write_features(**changed):
    with write_table("ark,scp:data/feats.ark,data/feats.scp") as writer:
        for utterance, phones in SAID.items():
            writer[utterance] = changed.get(utterance.replace("-", ""), speech(phones))


def write(name, text):
    Path(name).write_text(text)


def write_transforms(*speakers):
    with write_table("ark:data/trans.1") as writer:
        for speaker in speakers:
            writer[speaker] = np.eye(8, 9, dtype=np.float32)


@pytest.fixture
def toy(tmp_path, monkeypatch):
    """A recipe whose model recognises its data perfectly."""
    monkeypatch.chdir(tmp_path)
    for folder in ("data", "graph", "model"):
        Path(folder).mkdir()
    write_features()
    write("data/utt2spk", "".join(f"{utt} {utt[0]}\n" for utt in SAID))
    write("data/text", "".join(f"{utt} {' '.join('_ABCD'[p] for p in phones)}\n" for utt, phones in SAID.items()))
    Path("graph/HCLG.fst").write_bytes(fst_bytes(phone_loop()))
    symbols = "<eps> 0\nA 1\nB 2\nC 3\nD 4\n"
    for name in ("graph/words.txt", "model/phones.txt"):
        write(name, symbols)
    write("graph/phones.txt", symbols + "#0 5\n")
    write("graph/num_pdfs", "8\n")
    write("model/cmvn_opts", "--norm-means=false")
    write("model/delta_opts", "--delta-order=0")
    gmm = Gmm(np.arange(9), DiagGaussians(np.ones(8), 4 * np.eye(8), np.ones((8, 8))))
    save_model(MixtureModel(toy_transitions(), gmm), Path("model/final.mdl"))
    return tmp_path / "model/decode"


@pytest.fixture(params=["builtin", "kaldi"])
def decoder(request):
    if request.param == "kaldi":
        request.getfixturevalue("kaldi")
    return "--decoder", request.param


def recognised(directory):
    archives = sorted(directory.glob("lat.*.gz"))
    return {utt: best_path(lat, 1).words.tolist() for path in archives for utt, lat in read_table(path, "lattice")}


def test_decoding_with_more_jobs_than_utterances_and_then_fewer(toy, cli, decoder):
    best = "%WER 0.00 [ 0 / 8, 0 ins, 0 del, 0 sub ] model/decode/wer_{}_0.0\n"
    assert cli(*DECODE, *decoder, "--nj", 4, "--min-lmwt", 3).out == best.format(3)
    assert recognised(toy) == SAID
    assert cli(*DECODE, *decoder).out == best.format(1) == (toy / "scoring_kaldi/best_wer").read_text()
    names = [".lock", "lat.1.gz", "log", "num_jobs", "scoring_kaldi", "wer_1_0.0", "wer_2_0.0"]
    assert sorted(path.name for path in toy.iterdir()) == names
    assert (toy / "num_jobs").read_text() == "1\n"
    assert (toy / "scoring_kaldi/penalty_0.0/1.txt").read_text() == Path("data/text").read_text()


@pytest.mark.parametrize("stated", [None, "a-1 240\na-2 240\nb-1 24\n", "a-1 many\n"])
def test_jobs_share_the_frames_but_each_archive_has_whole_speakers(toy, cli, decoder, stated):
    long = {"a-1": [1, 3] * 20, "a-2": [4, 2] * 20}
    write_features(a1=speech(long["a-1"]), a2=speech(long["a-2"]))
    if stated:
        write("data/utt2num_frames", stated)
    cli(*DECODE, *decoder, "--nj", 2)
    assert "job 1: 1 utterances" in (toy / "log/decode.1.log").read_text()
    assert recognised(toy) == SAID | long
    tables = [read_table(f"ark:gunzip -c {toy}/lat.{job}.gz |", "lattice") for job in (1, 2)]
    assert [[utt for utt, _ in table] for table in tables] == [["a-1", "a-2"], ["b-1"]]


def test_an_utterance_that_reaches_no_final_state_is_warned_of_and_scored(toy, cli, decoder):
    write_features(a2=speech([4])[:1])
    outcome = cli(*DECODE, *decoder)
    assert "WARNING (decode) a-2: the search reached no final state" in outcome.err
    assert "1 reached no final state, 0 failed" in outcome.err.splitlines()[-1]
    assert outcome.out.startswith("%WER 0.00 [ 0 / 8,")


def test_an_utterance_with_no_frames_is_not_lost_silently(toy, cli, decoder):
    write_features(a2=np.zeros((0, 0), np.float32))
    outcome = cli(*DECODE, *decoder)
    if decoder[1] == "builtin":
        assert "[ 1 / 8, 0 ins, 1 del" in outcome.out
    else:
        assert "[PARTIAL]" in outcome.out and "a-2" in outcome.err and "1 failed" in outcome.err


def test_without_text_the_old_scores_go_and_none_are_made(toy, cli):
    cli(*DECODE)
    Path("data/text").rename("text")
    assert "has no text" in cli(*DECODE).err
    assert recognised(toy) == SAID
    assert not [*toy.glob("wer_*"), *toy.glob("scoring_kaldi")]
    Path("text").rename("data/text")
    assert cli(*DECODE, "--skip-scoring").out == ""
    Path("model/final.mdl").unlink()
    assert cli(*DECODE, "--stage", 2).out.startswith("%WER 0.00")


def test_a_failed_run_leaves_the_last_results(toy, cli, decoder):
    cli(*DECODE, *decoder)
    before = {path: path.read_bytes() for path in toy.rglob("*") if path.is_file() and path.suffix != ".log"}
    write_features(b1=np.full((5, 8), np.nan, np.float32))
    assert "b-1 has a NaN" in cli(*DECODE, *decoder, check=False).error
    assert {path: path.read_bytes() for path in toy.rglob("*") if path.is_file() and path.suffix != ".log"} == before


@pytest.mark.parametrize(
    ("damage", "options", "expected"),
    [
        (lambda: write("model/delta_opts", "--delta-order=1"), (), ["dimension 16", "has 8"]),
        (lambda: write("graph/num_pdfs", "9"), (), ["another tree", "9 pdfs", "has 8"]),
        (lambda: write("graph/phones.txt", "<eps> 0\nA 2\nB 1\n"), (), ["another phone set", "A is 2", "but 1"]),
        (lambda: Path("graph/HCLG.fst").write_bytes(fst_bytes(phone_loop(5))), (), ["HCLG.fst", "20", "only 16"]),
        (lambda: Path("graph/HCLG.fst").unlink(), (), ["HCLG.fst", "mkgraph.sh"]),
        (lambda: write("graph/words.txt", "<eps> 0\nA 1\n"), (), ["words.txt", "id 2"]),
        (lambda: Path("model/final.mdl").unlink(), (), ["model/final.mdl", "--model-dir"]),
        (lambda: write("model/trans.1", ""), (), ["speaker-adapted", "--transform-dir"]),
        (lambda: write_transforms("a"), ("--transform-dir", "data"), ["speaker b", "no transform"]),
        (lambda: write("model/cmvn_opts", ""), (), ["cmvn.scp"]),
        (lambda: write("data/text", ""), (), ["data/text", "none of the utterances"]),
        (lambda: None, ("--min-lmwt", 9, "--max-lmwt", 8), ["9 is above --max-lmwt 8"]),
    ],
)
def test_parts_that_do_not_belong_together_are_refused_before_any_work(toy, cli, damage, options, expected):
    damage()
    error = cli(*DECODE, *options, check=False).error
    assert all(part in error for part in expected), error
    assert not toy.exists()


def test_transforms_in_the_decode_directory_are_not_cut_off_by_another_job_count(toy, cli):
    toy.mkdir()
    for job in (1, 2):
        write(toy / f"trans.{job}", "")
    assert "holds trans.1 to trans.2" in cli(*DECODE, check=False).error
    assert not (toy / "num_jobs").exists()


def test_kaldis_decoder_is_the_default_where_it_is_found_and_its_failure_is_reported(toy, cli, monkeypatch):
    monkeypatch.setenv("PATH", str(toy.parent))
    assert "with the builtin decoder" in cli(*DECODE).err
    assert "latgen-faster-mapped is not on PATH" in cli(*DECODE, "--decoder", "kaldi", check=False).error
    write("model/latgen-faster-mapped", "#!/bin/sh\necho 'ERROR (latgen) out of memory' >&2; exit 3\n")
    os.chmod("model/latgen-faster-mapped", 0o755)
    assert "failed with status 3: ERROR (latgen) out of memory" in cli(*DECODE, check=False).error


def test_a_pass_can_adapt_to_each_speaker(toy):
    @dataclass(frozen=True)
    class Mirrored(Acoustics):
        def for_speaker(self, speaker, model, features):
            order = [6, 7, 4, 5, 2, 3, 0, 1] if speaker == "b" else range(8)
            return model, ((utt, feats[:, order]) for utt, feats in features)

    with Jobs(JobOptions(), toy / "log") as jobs:
        acoustics = Mirrored(Path("data"), Path("model/final.mdl"), None)
        decode_pass(jobs, acoustics, Path("graph/HCLG.fst"), toy, SearchOptions(acwt=1), "builtin")
    assert recognised(toy) == SAID | {"b-1": [3, 3, 4, 1]}


def test_kaldis_gmm_gets_kaldis_error_rate(an4, cli, decoder):
    line = cli("decode", *decoder, *AN4, "exp/tri3/decode_ours").out
    assert float(line.split()[1]) == pytest.approx(5.30, abs=0.3)


def test_kaldis_tools_take_our_lattices(an4, cli, kaldi):
    cli("decode", "--decoder", "builtin", "--min-lmwt", 10, "--max-lmwt", 10, *AN4, "exp/tri3/ours")
    lattices = "'ark:gunzip -c exp/tri3/ours/lat.1.gz|'"
    expected = dict(read_table(Path("exp/tri3/ours/lat.1.gz"), "lattice"))
    kaldi(f"lattice-best-path --acoustic-scale=0.1 {lattices} ark:/dev/null ark:ali.ark")
    alignments = dict(read_table("ark:ali.ark"))
    assert len(alignments) == 130
    for utterance, alignment in alignments.items():
        np.testing.assert_array_equal(best_path(expected[utterance], 0.1).alignment, alignment)
    report = kaldi(
        f"lattice-mbr-decode --acoustic-scale=0.06 {lattices} ark,t:- | int2sym.pl -f 2- exp/tri3/graph/words.txt | "
        "compute-wer --text ark:data/test/text ark:-"
    )
    assert float(report.split()[1]) < 7
