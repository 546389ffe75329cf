"""Error rates, grouped by test set, with intervals and paired changes where the scoring left the counts for them."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_subspace.analysis import figures
from kaldi_subspace.analysis.page import Card, Section, Table, Transcript
from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.error_rates import Errors, percent
from kaldi_subspace.io.text import read_lines, split_fields
from kaldi_subspace.steps.analysis.report.directories import Found
from kaldi_subspace.steps.scoring.comparison import Comparison, compare
from kaldi_subspace.steps.scoring.details import read_errors, summed

_DETAILS = "scoring_kaldi/wer_details"
_COMPUTE_WER = re.compile(r"%WER \S+ \[ (\d+) / (\d+),")
_SCLITE = re.compile(r"Sum/Avg\s*\|\s*\d+\s+(\d+)\s*\|(?:\s*[\d.]+){4}\s+(\d+\.\d+)")
_NONE = (np.nan,) * 3


@dataclass(frozen=True)
class Scores:
    path: Path
    rate: float
    words: int
    partial: bool
    errors: dict[str, Errors]  # by utterance; empty if the scoring kept only totals


def read_scores(path: Path) -> Scores:
    """The best setting of `score_kaldi_wer.sh`, of an older script's `wer_*` files, or of sclite's."""
    best = path / "scoring_kaldi/best_wer"
    lines = [
        line for file in ([best] if best.exists() else sorted(path.glob("wer_[0-9]*"))) for line in read_lines(file)
    ]
    partial = any("[PARTIAL]" in line for line in lines)
    if (path / _DETAILS / "per_utt").exists():
        errors = read_errors(path)
        total = summed(errors.values())
        return Scores(path, percent(total.total, total.words), total.words, partial, errors)
    rates = [(percent(int(m[1]), int(m[2])), int(m[2])) for m in map(_COMPUTE_WER.match, lines) if m]
    for folder in [] if rates else path.glob("*score_[0-9]*"):
        for summary in sorted(folder.glob("*.sys"), key=lambda file: len(file.name))[:1]:  # the others are of subsets
            rates += [(float(m[2]), int(m[1])) for m in map(_SCLITE.search, read_lines(summary)) if m]
    if not rates:
        raise InputError(f"{path}: unfinished: its scoring files hold no error rate")
    return Scores(path, *min(rates), partial, {})


def section(found: Found, utt2spk: Path | None) -> Section:
    groups: dict[object, dict[str, Scores]] = {}
    totals_only = {}
    for name, path in found.decodes.items():
        with found.reading():
            scores = read_scores(path)
            if scores.errors:
                test_set = frozenset((utt, counts.words) for utt, counts in scores.errors.items())
                groups.setdefault(test_set, {})[name] = scores
            else:
                totals_only[name] = scores
    for name, scores in totals_only.items():
        alike = (key for key, group in groups.items() if next(iter(group.values())).words == scores.words)
        groups.setdefault(next(alike, scores.words), {})[name] = scores
    return Section(
        "Error rates",
        "Each system at its best language-model weight. "
        f"The 95% intervals resample {'speakers' if utt2spk else 'utterances'}. "
        f"Changes are paired, so one can be clear where the systems' own intervals overlap. {figures.COLOUR_KEY}",
        [_card(group, utt2spk, found) for group in groups.values()],
    )


def _card(group: dict[str, Scores], utt2spk: Path | None, found: Found) -> Card:
    detailed = {name: scores for name, scores in group.items() if scores.errors}
    compared: dict[str, Comparison] = {}
    if detailed:
        with found.reading():
            compared = dict(zip(detailed, compare([scores.path for scores in detailed.values()], utt2spk), strict=True))
    baseline, first = next(iter(compared), None), next(iter(group.values()))
    rates, changes, rows = [], [], []
    for name, scores in group.items():
        own, paired = compared.get(name), name in compared and name != baseline
        rates.append((scores.rate, max(own.rate.low, 0), own.rate.high) if own else (scores.rate, np.nan, np.nan))
        changes.append(own.change if own and paired else _NONE)
        cells = [name + " (partial)" * scores.partial, f"{scores.rate:.2f}"]
        cells += ["{1:.2f} to {2:.2f}".format(*rates[-1]) if own else "none"]
        if own and paired:
            cells += [f"{own.change.value:+.2f}", "{1:+.2f} to {2:+.2f}".format(*own.change), _p_value(own.p_value)]
        elif len(compared) > 1:
            cells += ["baseline" if own else "", "", ""]
        total = summed(scores.errors.values())
        rows.append(cells + [f"{count:,}" if scores.errors else "" for count in total[1:]])
    panels = [figures.Estimates("error rate (%)", np.array(rates))]
    header = ["system", "error rate (%)", "95% interval"]
    if len(compared) > 1:
        header += ["change", "95% interval", "p"]
        panels.append(figures.Estimates("change from the first system (points)", np.array(changes), changes=True))
    blocks: list = [figures.intervals(list(group), "system", panels), Table([*header, "sub", "ins", "del"], rows)]
    if len(detailed) < len(group):
        blocks.append("Where there is no interval, the scoring kept no counts by utterance; kaldi-subspace score does.")
    if any(scores.partial for scores in group.values()):
        blocks.append("A partial score leaves out utterances that have no lattice.")
    if detailed:
        blocks.append(Card("The errors themselves", "", [_mistakes(*entry) for entry in detailed.items()], folded=True))
    size = f"{first.words:,} words" + f" in {len(first.errors):,} utterances" * bool(first.errors)
    return Card("Test set", f"{size}, the first being {min(first.errors)}" if first.errors else size, blocks)


def _p_value(value: float) -> str:
    return "< 0.001" if value < 0.001 else f"{value:.3f}"


def _mistakes(name: str, scores: Scores) -> Card:
    """The commonest errors, and the utterance with the most."""
    blocks: list = []
    counts: Counter[tuple[str, ...]] = Counter()
    if (path := scores.path / _DETAILS / "ops").is_file():
        for fields in map(split_fields, read_lines(path)):
            if len(fields) == 4 and fields[0] != "correct" and fields[3].isdecimal():
                counts[tuple(fields[:3])] = int(fields[3])
    if counts:
        rows = [[*error, str(count)] for error, count in counts.most_common(8)]
        blocks.append(Table(["error", "said", "recognised", "times"], rows, text_columns=3))
    worst = max(scores.errors, key=lambda utt: scores.errors[utt].total)
    lines = [line for line in read_lines(scores.path / _DETAILS / "per_utt") if split_fields(line, 1)[0] == worst]
    if scores.errors[worst].total:
        blocks += [
            f"The most errors are in {worst}:",
            Transcript("\n".join(line[len(worst) + 1 :][:2000] for line in lines)),
        ]
    return Card(name, "", blocks or ["No errors."], folded=True)
