import re
import shlex
import shutil
import subprocess
import sys
import time

import pytest

from kaldi_subspace.io.datadir import DataDir
from tests.tones import write

WITHOUT_TORCH = "import sys; from kaldi_subspace.cli.main import main; sys.exit(main() or 'torch' in sys.modules)"


def rates(report):
    return {name: float(rate) for name, rate in re.findall(r"^  ([A-Z]+) +[\d,]+ +([\d.]+) ", report, re.MULTILINE)}


def test_the_synthetic_demo_and_its_suggestions(cli, tmp_path, monkeypatch):
    pytest.importorskip("espeakng_loader")
    directory = tmp_path / "my demo; $x"
    arguments = ["demo", "--num-voices=4", "--num-utterances=5", str(directory)]
    done = subprocess.run([sys.executable, "-c", WITHOUT_TORCH, *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "SYNTHETIC SPEECH" in done.stdout and (directory / "RESULTS").read_text() == done.stdout
    assert list(rates(done.stdout)) == ["GMM", "MFA", "SGMM", "PLDA", "BSHMM"]
    for name, rate in rates(done.stdout).items():
        best = (directory / f"exp/{name.lower()}/decode/scoring_kaldi/best_wer").read_text()
        assert rate == pytest.approx(float(best.split()[1]), abs=0.06) and rate < 90
    train, test = (DataDir(directory / "data" / name).spk2utt.keys() for name in ("train", "test"))
    assert len(train) == 3 and len(test) == 1 and not train & test

    page = (directory / "report.html").read_text()
    assert "SYNTHETIC SPEECH" in page and 'class="problems"' not in page
    assert {"Error rates", "Inside the models", "Soft targets", "Information"} <= set(re.findall("<h2>(.*)</h2>", page))

    again = cli(*arguments)
    assert rates(again.out) == rates(done.stdout) and "iteration" not in again.err
    assert "another corpus" in cli(*arguments, "--seed=1", check=False).error

    monkeypatch.chdir(directory)
    cli("check-targets", "data/train", "exp/gmm", "exp/targets")
    suggestions = [shlex.split(line)[1:] for line in done.stdout.splitlines() if line.startswith("  kaldi-subspace")]
    assert len(suggestions) > 3
    for words in suggestions:
        if words[0] not in ("demo", "train-nnet"):
            cli(*words)


def test_the_synthetic_speech_is_the_same_at_another_time(tmp_path):
    pytest.importorskip("espeakng_loader")
    code = (
        "import pathlib, sys; from kaldi_subspace.steps.demo import options, synthetic; "
        "synthetic.synthesise_corpus(pathlib.Path(sys.argv[1]), options.DemoOptions(num_voices=4, num_utterances=1))"
    )
    for name in "ab":
        subprocess.run([sys.executable, "-c", code, tmp_path / name], check=True)
        time.sleep(name == "a")  # eSpeak NG seeds the breath of the fourth voice from the clock's seconds
    first, second = ([path.read_bytes() for path in sorted(tmp_path.glob(f"{name}/*/*.wav"))] for name in "ab")
    assert len(first) == 4 and first == second


@pytest.mark.parametrize("layout", ["folders", "data directory"])
def test_a_corpus_of_ones_own(cli, tones, tmp_path, layout):
    corpus = tones.folder
    if layout == "data directory":
        corpus = shutil.copytree(tones.folder, tmp_path / "corpus")
        write(corpus / "wav.scp", [f"r{utt} {utt.replace('-', '/')}.wav" for utt in tones.phones])
        write(corpus / "segments", [f"{utt} r{utt} 0 -1" for utt in tones.phones])
        for name in ("text", "utt2spk"):
            shutil.copy(tones.data / name, corpus)
    report = cli("demo", "--families=", "--corpus", corpus, tmp_path / "demo").out
    assert "SYNTHETIC" not in report and rates(report)["GMM"] < 10


def test_bad_corpora_and_directories(cli, tones, tmp_path):
    def error(corpus, directory="demo"):
        return cli("demo", "--corpus", corpus, tmp_path / directory, check=False).error

    corpus = shutil.copytree(tones.folder / "ann", tmp_path / "corpus/ann").parent
    assert "lexicon.txt: no such file" in error(corpus)
    shutil.copy(tones.lexicon, corpus)
    assert "by 1 speaker" in error(corpus)
    assert "within the corpus" in error(corpus, "corpus/demo")
    assert "did not make" in error(tones.folder, "corpus")
    assert "a comma" in error(tones.folder, "a,b")
