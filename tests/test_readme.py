"""The README's three uses, run as written on the synthetic recipe, and the manual's links."""

import re
import shlex
from pathlib import Path

import numpy as np
from scipy.special import softmax

from kaldi_subspace import load_model, read_table
from tests.experiment import make_experiment, write_entries

ROOT = Path(__file__).parents[1]


def run_section(cli, title):
    section = (ROOT / "README.md").read_text().split(f"## {title}\n")[1].split("\n## ")[0]
    for language, code in re.findall(r"```(\w+)\n(.*?)```", section, re.DOTALL):
        if language == "python":
            exec(code, {})
        else:
            for line in code.splitlines():
                cli(*shlex.split(line)[1:])


def test_the_three_uses(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    toy = make_experiment(tmp_path / "data")
    Path("exp/tri3/decode").mkdir(parents=True)
    toy.ali.rename("exp/tri3_ali")
    toy.graph.rename("exp/tri3/graph")
    identity = np.eye(9, 10, dtype=np.float32)
    write_entries(Path("exp/tri3_ali/trans.1"), dict.fromkeys(["s1", "s2", "s3", "s4"], identity))
    write_entries(Path("exp/tri3/decode/trans.1"), dict.fromkeys(["t1", "t2"], identity))

    run_section(cli, "A stage in `run.sh`")
    assert float(Path("exp/mfa4/decode/scoring_kaldi/best_wer").read_text().split()[1]) < 3

    run_section(cli, "Ark and numpy")
    np.testing.assert_allclose(np.load("means.npz")["t1-0"], dict(read_table(toy.test / "feats.scp"))["t1-0"].mean(0))

    cli("dump-features", "--transform-dir=exp/tri3_ali", "exp/mfa4", "data/train", "ark:feats.ark")
    model = load_model("exp/mfa4")
    teacher = {utt: softmax(0.2 * model.loglikes(feats), axis=1) for utt, feats in read_table("ark:feats.ark")}
    write_entries("ark:teacher.ark", teacher)
    run_section(cli, "Soft targets")
    targets = dict(read_table("scp:targets.scp", "posterior"))
    assert targets.keys() == teacher.keys()
    np.testing.assert_allclose(targets["s1-0"].to_sparse(8).sum(axis=1), 1, atol=1e-5)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text().lower(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading).replace(" ", "-") for heading in headings}


def test_the_sparse_solvers_example_reconstructs_its_frames():
    names = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/sparse.md").read_text(), re.DOTALL)[1], names)
    assert np.linalg.norm(names["projected"] - names["frames"]) < 0.5 * np.linalg.norm(names["frames"])


def test_every_link_in_the_manual_leads_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for name, anchor in re.findall(r"\[[^\]]{2,}\]\((?!https?:)([^)#\s]*)#?([^)\s]*)", page.read_text()):
            target = page.parent / name if name else page
            assert target.exists() and (not anchor or anchor in anchors(target)), (page.name, name, anchor)
