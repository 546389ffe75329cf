import pytest

from tests.transcribed import hide_kaldi, link_kaldi_scripts, write_lexicon


@pytest.fixture
def recipe(experiment, monkeypatch):
    """The synthetic recipe as the working directory, with a lexicon and no Kaldi."""
    write_lexicon(experiment.lang)
    hide_kaldi(monkeypatch)
    monkeypatch.chdir(experiment.root)
    return experiment


@pytest.fixture
def few(an4, kaldi):
    """AN4 with Kaldi's scripts, and five of its training speakers as `data/few`. Runs a shell command."""
    link_kaldi_scripts()
    kaldi("utils/subset_data_dir.sh --spk-list <(awk 'NR % 15 == 1' data/train/spk2utt) data/train data/few")
    return kaldi
