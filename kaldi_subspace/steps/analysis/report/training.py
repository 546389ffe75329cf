"""Training curves, from our trainers' records or from the logs of Kaldi's."""

import json
import re
from pathlib import Path

import numpy as np

from kaldi_subspace.analysis import figures
from kaldi_subspace.analysis.figures import Curves
from kaldi_subspace.analysis.page import Card, Section
from kaldi_subspace.errors import InputError
from kaldi_subspace.io.text import read_lines
from kaldi_subspace.steps.analysis.report.directories import Found

_NUMBER = r"(-?[\d.]+(?:e[-+]?\d+)?)"
_LIKELIHOOD = "log-likelihood per frame"
# For each of Kaldi's trainers: the two axes, the logs of each line, and the pattern of a value and perhaps its frames.
_KALDI_LOGS = [
    ("iteration", "MMI objective per frame", {"training": "objf.*.log"}, f"objf was {_NUMBER}"),
    (
        "iteration",
        _LIKELIHOOD,
        {"training": "log/acc.*.log"},
        rf"like per frame \(Gaussian only\) = {_NUMBER} over {_NUMBER}",
    ),
    ("iteration", _LIKELIHOOD, {"training": "log/update.*.log"}, f"avg like per frame = {_NUMBER}"),
    (
        "epoch",
        "loss per frame",
        {"training": "log/iter*.tr.log", "held out": "log/iter*.cv.log"},
        f"AvgLoss: {_NUMBER}",
    ),
    (
        "iteration",
        "objective per frame",
        {"training": "log/compute_prob_train.*.log", "held out": "log/compute_prob_valid.*.log"},
        f"Overall log-(?:likelihood|probability) for 'output' is {_NUMBER}",
    ),
]


def section(found: Found) -> Section:
    cards = []
    for name, path in found.models.items():
        with found.reading():
            if history := read_history(path):
                cards.append(Card(name, "", [figures.curves(history)], narrow=True))
    return Section(
        "Training",
        "Likelihoods compare only on the same features. A background model's is of frames without their states.",
        cards,
    )


def read_history(directory: Path) -> Curves | None:
    for name, parse in (("log/objective.tsv", _iterations), ("epochs.json", _epochs), ("log/train.log", _monophones)):
        if (path := directory / name).is_file():
            try:
                history = parse(read_lines(path))
            except (ValueError, IndexError, TypeError, AttributeError):
                raise InputError(f"{path}: is damaged, so there is no training curve") from None
            if history.lines:
                return history
    for step, quantity, logs, pattern in _KALDI_LOGS:
        if lines := {name: points for name, glob in logs.items() if (points := _from_logs(directory, glob, pattern))}:
            return Curves(step, quantity, lines)
    return None


def _iterations(lines: list[str]) -> Curves:
    header, *rows = (line.split("\t") for line in lines)
    phases: dict[str, list[tuple[float, float]]] = {}
    for number, phase, value, *_ in rows:
        phases.setdefault(phase, []).append((int(number), float(value)))
    return Curves("iteration", f"{header[2].removesuffix(' per frame')} per frame", phases)


def _epochs(lines: list[str]) -> Curves:
    losses: dict[str, list[tuple[float, float]]] = {}
    for number, epoch in enumerate(json.loads(" ".join(lines)), 1):
        for key, name in (("loss", "training"), ("held_out_loss", "held out")):
            if key in epoch:
                losses.setdefault(name, []).append((number, float(epoch[key])))
    return Curves("epoch", "loss per frame", losses)


def _monophones(lines: list[str]) -> Curves:
    """`bootstrap` keeps only a log. An iteration that was done again counts once."""
    matches = re.findall(rf"iteration (\d+), monophones: log-likelihood {_NUMBER}", "\n".join(lines))
    points = {int(number): float(value) for number, value in matches}
    return Curves("iteration", _LIKELIHOOD, {"monophones": sorted(points.items())} if points else {})


def _from_logs(directory: Path, glob: str, pattern: str) -> list[tuple[float, float]]:
    """The first number in a log's name is its step. The jobs of a step are averaged over their frames."""
    steps: dict[int, list[tuple[float, float]]] = {}
    for path in directory.glob(glob):
        number, matches = re.search("[0-9]+", path.name), list(re.finditer(pattern, path.read_text(errors="replace")))
        if number and matches:
            value, frames, *_ = *map(float, matches[-1].groups()), 1.0
            steps.setdefault(int(number[0]), []).append((value, max(frames, 1)))
    columns = {step: np.array(jobs).T for step, jobs in sorted(steps.items())}
    return [(step, float(np.average(values, weights=frames))) for step, (values, frames) in columns.items()]
