"""Follows "Adding a model family" in `docs/architecture.md`, with its files beside the package's own."""

import re
import sys
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm

from kaldi_subspace import load_model
from kaldi_subspace.cli.command import COMMANDS
from kaldi_subspace.steps.model_files import FAMILIES
from kaldi_subspace.steps.training.corpus import Corpus
from tests.transcribed import hide_kaldi, write_lexicon

SECTION = (Path(__file__).parents[1] / "docs/architecture.md").read_text().split("## Adding a model family")[1]


@pytest.fixture
def family(tmp_path, monkeypatch):
    modules = []
    for name, code in re.findall(r"```python\n# kaldi_subspace/(\S+)\.py\n(.*?)```", SECTION, re.DOTALL):
        path = tmp_path / "added" / f"{name}.py"
        path.parent.mkdir(parents=True)
        path.write_text(code)
        modules.append(f"kaldi_subspace.{name.replace('/', '.')}")
        package = import_module(modules[-1].rpartition(".")[0])
        monkeypatch.setattr(package, "__path__", [*package.__path__, str(path.parent)])
    monkeypatch.setitem(FAMILIES, *re.search(r'`"(<\w+>)": "(\S+)"`', SECTION).groups())
    yield
    COMMANDS.pop("train-pooled", None)
    for module in modules:
        sys.modules.pop(module, None)


def test_the_new_family_trains_realigns_and_decodes(family, experiment, cli, monkeypatch):
    hide_kaldi(monkeypatch)
    write_lexicon(experiment.lang)
    out = experiment.root / "pooled"
    cli("train-pooled", *experiment.inputs, out)
    corpus = Corpus.open(*experiment.inputs)
    feats, alignments = dict(corpus.features.read()), dict(corpus.alignments.pdf_ids())
    frames, pdfs = (np.concatenate([table[utt] for utt in feats]) for table in (feats, alignments))
    means = np.array([frames[pdfs == pdf].mean(axis=0) for pdf in range(8)])
    expected = norm.logpdf(frames[:5, None], means, (frames - means[pdfs]).std(axis=0)).sum(axis=2)
    np.testing.assert_allclose(load_model(out).loglikes(frames[:5]), expected, rtol=1e-2)
    assert experiment.error_rate(cli, out) < 3
    assert "pooled" in cli("info", out).out
    assert "realigned 32" in cli("train-pooled", "--realign-iters=1", *experiment.inputs, out).err
    assert "no MMI update" in cli("train-mmi", experiment.data, experiment.lang, out, "lats", "mmi", check=False).error
    adapted = cli("decode", "--use-fmllr=true", experiment.graph, experiment.test, out / "decode", check=False)
    assert "pooled" in adapted.error
