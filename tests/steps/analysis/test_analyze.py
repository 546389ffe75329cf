import json
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.special import softmax

from kaldi_subspace import load_model, read_table
from kaldi_subspace.steps.alignments import AlignmentDir
from kaldi_subspace.steps.analysis.files import read_analysis
from tests.analysis.direct import direct_measures
from tests.conftest import REPOSITORY
from tests.experiment import make_experiment, write_entries
from tests.steps.analysis.conftest import ACWT, RANKS
from tests.tones import write

PLAIN = "as they are"


def test_the_stage_is_its_parts(recipe, cli, tmp_path):
    analysis, aligned = read_analysis(Path("exp/analysis/mfa")), dict(AlignmentDir("ali").pdf_ids())
    cli("compute-loglikes", "exp/mfa", "ark:feats.ark", f"ark:{tmp_path}/loglikes")
    cli("compute-gammas", f"--acwt={ACWT}", "--dense", "exp/mfa", f"ark:{tmp_path}/loglikes", f"ark:{tmp_path}/gammas")
    gammas = dict(read_table(f"ark:{tmp_path}/gammas"))
    expected = direct_measures(list(gammas.values()), [aligned[utt] for utt in gammas])
    assert analysis.information[PLAIN].values == pytest.approx(list(expected.values()), abs=1e-5)
    assert (analysis.utterances, analysis.frames) == (32, sum(map(len, aligned.values())))

    model, priors = load_model("exp/mfa"), np.log(np.bincount(np.concatenate(list(aligned.values()))) + 0.5)
    frames = {utt: softmax(ACWT * model.loglikes(feats) + priors, axis=1) for utt, feats in read_table("ark:feats.ark")}
    write_entries(tmp_path / "frames.ark", frames)
    ranks = json.loads(cli("analyze-ranks", *RANKS, f"ark:{tmp_path}/frames.ark", "ali").out)["senones"]
    assert list(map(int, ranks)) == analysis.ranks.senones.tolist() != []
    assert [list(own[PLAIN].values()) for own in ranks.values()] == analysis.ranks.forms[PLAIN].tolist()


def test_what_has_seen_the_alignment_is_called_an_oracle(recipe):
    information = read_analysis(Path("exp/analysis/mfa")).information
    oracles = ["PCA, aligned senone (oracle)", "dictionary, aligned senone (oracle)"]
    assert set(information) == {PLAIN, "dictionary, all senones", *oracles}
    assert information[oracles[0]].accuracy > information[PLAIN].accuracy


def test_a_model_combined_with_itself_measures_the_same(recipe, cli, tmp_path):
    cli("combine-models", "--weights=0.3,0.7", "exp/mfa", "exp/mfa", tmp_path / "both")
    cli("analyze", f"--acwt={ACWT}", "--max-senones=0", "train", "ali", tmp_path / "both", tmp_path / "analysis")
    own, alone = (read_analysis(path).information[PLAIN] for path in (tmp_path / "analysis", Path("exp/analysis/mfa")))
    assert own.values == pytest.approx(alone.values, abs=1e-4)


def test_the_aligning_model_takes_the_alignments_transforms(recipe, cli, tmp_path):
    def measured(model, *options):
        cli("analyze", "--max-utts=4", "--max-senones=0", *options, "train", ali, model, tmp_path / "out")
        return read_analysis(tmp_path / "out").information[PLAIN].values.tolist()

    ali = shutil.copytree(recipe.ali, tmp_path / "ali")
    write_entries(ali / "trans.1", dict.fromkeys(["s1", "s2", "s3", "s4"], 0.5 * np.eye(3, 4, dtype=np.float32)))
    assert measured("ali") == measured("ali", "--transform-dir", ali)
    assert measured("exp/mfa") != measured("exp/mfa", "--transform-dir", ali)


def test_a_network_of_kaldis(recipe, cli, kaldi, tmp_path):
    model, slopes, counts = tmp_path / "nnet1", np.linspace(-1, 1, 8), np.arange(1.0, 9)
    rows, zeros = "\n".join(map(str, slopes)), " 0" * 8
    write(model / "final.nnet", [f"<Nnet> <AffineTransform> 8 1 [\n{rows} ]\n[{zeros} ]", "<Softmax> 8 8 </Nnet>"])
    write(model / "ali_train_pdf.counts", [f"[ {' '.join(map(str, counts))} ]"])
    shutil.copy("ali/final.mdl", model)
    cli("analyze", "--device=cpu", "--max-senones=0", "train", "ali", model, tmp_path / "out")
    loglikes = {utt: (feats * slopes - np.log(counts)).astype(np.float32) for utt, feats in recipe.features().items()}
    write_entries(tmp_path / "loglikes.ark", loglikes)
    cli("compute-gammas", "ali", f"ark:{tmp_path}/loglikes.ark", f"ark:{tmp_path}/gammas")
    expected = json.loads(cli("analyze-information", f"ark:{tmp_path}/gammas", "ali").out)
    assert read_analysis(tmp_path / "out").information[PLAIN].values == pytest.approx(list(expected.values()), abs=1e-3)


def test_only_analyses_of_the_same_frames_are_paired(recipe, cli, tmp_path):
    cli("analyze", "--max-utts=5", "--max-senones=0", "train", "ali", "exp/mfa", tmp_path / "few")
    out = cli("compare-analyses", "exp/analysis/bshmm", tmp_path / "few", "exp/analysis/mfa").out
    assert re.findall(r"on train: (\d+) utterances", out) == ["32", "5"]
    first, second = (read_analysis(Path("exp/analysis", name)).information[PLAIN].values for name in ("bshmm", "mfa"))
    assert re.search(rf"mfa +{PLAIN} .*% +{re.escape(f'{second[3] - first[3]:+.3f}')} ± ", out)


def test_bad_input(recipe, cli, tmp_path):
    def error(data="train", ali="ali", model="exp/mfa", out=tmp_path / "out"):
        line = cli("analyze", data, ali, model, out, check=False).error
        assert not (Path(out) / "analysis.json").exists()
        return line

    (tmp_path / "begun/log").mkdir(parents=True)
    assert "begun: has no final.mdl; has its training finished?" in error(model=tmp_path / "begun")
    assert "no alignment for 16 of the 16 utterances" in error(data="test")
    assert "is also an input" in error(out="exp/mfa")
    assert "has 6 pdfs, but ali has 8" in error(model=make_experiment(tmp_path / "other", num_phones=3).ali)
    ali = shutil.copytree(recipe.ali, tmp_path / "ali")
    write_entries(ali / "ali.1.gz", {utt: ids[:-1] for utt, ids in recipe.alignments().items()}, "int-vector")
    assert re.search(r"train: s1-0: \d+ frames, but \d+ in", error(ali=ali))
    assert "make it with analyze" in cli("compare-analyses", "exp/mfa", check=False).error


def test_the_recipes_stage(recipe, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    out, options = tmp_path / "it's $here", ["--ali-dir", "ali", "--nj", "1", "--max-utts", "8"]
    stage = [REPOSITORY / "local/run_analysis.sh", *options, "train", "lang", "exp/mfa"]
    done = subprocess.run([*stage, "exp/sgmm", out], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "on train: 8 utterances" in (out / "RESULTS").read_text() and "I(Z;Q)" in (out / "report.html").read_text()
    done = subprocess.run([*stage, "exp/sgmm,exp/none", out], capture_output=True, text=True)
    assert done.returncode == 1 and "exp/none: has no final.mdl" in done.stderr
