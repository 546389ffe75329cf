"""The synthetic recipe, with distant twins of its training speech."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest

from tests.experiment import write_features

collect_ignore = [] if importlib.util.find_spec("torch") else ["test_parallel_training.py", "test_stage.py"]


class Parallel:
    """In the working directory: train, lang, ali, and far, where far_s1-0 is the twin of s1-0."""

    map = "--utt-map=far/utt2close"

    def __init__(self, experiment):
        self.experiment, self.close = experiment, experiment.features()
        self.pdfs = {utt: (ids - 1) // 2 for utt, ids in experiment.alignments().items()}

    def write(self, noise=0.0, extra=None, prefixes=("far_",), name="far"):
        """`extra` gives the frames that some twins have more, or fewer, than the close-talk utterance."""
        rng, feats, twins = np.random.default_rng(0), {}, {}
        for prefix in prefixes:
            for utt, close in self.close.items():
                rows = np.arange(len(close) + (extra or {}).get(utt, 0)) % len(close)
                feats[prefix + utt] = (close[rows] + noise * rng.normal(size=close[rows].shape)).astype(np.float32)
                twins[prefix + utt] = utt
        Path(name).mkdir(exist_ok=True)
        write_features(Path(name), feats)
        Path(name, "utt2spk").write_text("".join(f"{utt} {utt.split('-')[0]}\n" for utt in feats))
        Path(name, "utt2close").write_text("".join(f"{utt} {twin}\n" for utt, twin in twins.items()))
        return feats


@pytest.fixture
def parallel(experiment, monkeypatch):
    monkeypatch.chdir(experiment.root)
    return Parallel(experiment)
