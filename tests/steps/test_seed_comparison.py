import re

import numpy as np
import pytest


def scored(directory, errors):
    """A decode directory whose utterances have 100 words each."""
    path = directory / "scoring_kaldi/wer_details/per_utt"
    path.parent.mkdir(parents=True)
    path.write_text("".join(f"u{n} #csid {100 - count} {count} 0 0\n" for n, count in enumerate(errors)))
    return str(directory)


def test_intervals_allow_for_utterances_and_for_seeds(tmp_path, cli):
    base = np.random.default_rng(0).integers(10, 40, 50)
    shifts = {"first": [0, 0, 0], "steady": [-2, -2, -2], "erratic": [-5, -2, 1]}
    systems = [
        ",".join(scored(tmp_path / name / str(seed), base + shift) for seed, shift in enumerate(own))
        for name, own in shifts.items()
    ]
    lines = cli("compare-seeds", *systems).out.splitlines()[1:]
    first, steady, erratic = ([float(x) for x in re.findall(r"[-+]?\d+\.\d\d", line)] for line in lines)
    margin = 1.96 * base.std() / np.sqrt(len(base))
    assert first[:3] == pytest.approx(base.mean() + np.array([0, -margin, margin]), abs=0.08)
    assert steady[3:6] == [-2, -2, -2]
    margin = 1.96 * np.std(shifts["erratic"]) / np.sqrt(3)
    assert erratic[3:6] == pytest.approx([-2, -2 - margin, -2 + margin], abs=0.08)


def test_copies_of_an_utterance_are_drawn_together(tmp_path, cli):
    errors = np.random.default_rng(0).integers(10, 40, 50)
    (tmp_path / "map").write_text("".join(f"u{n} close{n % 50}\n" for n in range(200)))
    copies = scored(tmp_path / "copies", np.tile(errors, 4))
    line = cli("compare-seeds", "--utt2spk", tmp_path / "map", copies).out.splitlines()[1]
    mean, low, _ = map(float, re.findall(r"\d+\.\d\d", line)[:3])
    assert mean - low == pytest.approx(1.96 * errors.std() / np.sqrt(50), abs=0.08)
