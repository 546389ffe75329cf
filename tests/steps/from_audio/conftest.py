import os
from pathlib import Path

import pytest

from kaldi_subspace.cli.main import main
from tests.tones import make_tones


@pytest.fixture(scope="session")
def tones(tmp_path_factory):
    """With features. Tests only read it."""
    corpus = make_tones(tmp_path_factory.mktemp("tones"))
    assert main(["make-features", str(corpus.data)]) == 0
    return corpus


@pytest.fixture(scope="session")
def mono(tones):
    """The directory that holds `lang` and `mono`."""
    root = tones.data.parent
    paths = tones.data, tones.lexicon, root / "lang", root / "mono"
    assert main(["bootstrap", "--num-iters=8", "--num-gauss=40", *map(str, paths)]) == 0
    return root


@pytest.fixture
def recipe(kaldi, tmp_path, monkeypatch):
    """Runs commands in a directory that has Kaldi's scripts."""
    (tmp_path / "utils").symlink_to(Path(os.environ["KALDI_ROOT"]) / "egs/wsj/s5/utils")
    (tmp_path / "path.sh").touch()
    monkeypatch.chdir(tmp_path)
    return kaldi
