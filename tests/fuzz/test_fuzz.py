"""A moment of the fuzzer, which keeps its targets working."""

import pytest

from kaldi_subspace.io.pipes import NO_PIPES_VARIABLE
from tests.fuzz.fuzzer import cases, outcome
from tests.fuzz.targets import TARGETS


@pytest.mark.parametrize("target", TARGETS)
def test_damaged_files_give_a_value_or_one_line(target, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(NO_PIPES_VARIABLE, "1")
    seeds = list(TARGETS[target]())
    assert sum(outcome(*seed) == "a value" for seed in seeds) > 0.9 * len(seeds)
    source, results = cases(seeds, seed=0), [None]
    for _ in range(400):
        results.append(outcome(*source.send(results[-1])))
    assert "a value" in results and len(set(results)) > 10
