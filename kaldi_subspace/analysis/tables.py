"""Analyses side by side: the thesis's Tables 5.1, 5.2, 7.2 and 7.3."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from kaldi_subspace.analysis.information import MEASURES, jackknife_margin
from kaldi_subspace.analysis.page import Table
from kaldi_subspace.analysis.results import KINDS, Analysis, Information, Ranks

MUTUAL = (3, 4)  # the places of the two mutual informations in MEASURES


class Row(NamedTuple):
    name: str
    form: str
    information: Information
    change: np.ndarray  # [5] from the first row
    margin: np.ndarray  # [5] of the change's paired 95% interval; NaN if there are too few utterances


def by_reference(analyses: Mapping[str, Analysis]) -> list[dict[str, Analysis]]:
    """Groups that saw the same utterances with the same alignment."""
    groups: dict[str, dict[str, Analysis]] = {}
    for name, analysis in analyses.items():
        groups.setdefault(analysis.reference, {})[name] = analysis
    return list(groups.values())


def describe_data(analysis: Analysis) -> str:
    return (
        f"{analysis.data}: {analysis.utterances:,} utterances, {analysis.frames:,} frames, {analysis.num_pdfs:,} pdfs"
    )


def information_rows(group: Mapping[str, Analysis]) -> list[Row]:
    entries = [(name, *entry) for name, analysis in group.items() for entry in analysis.information.items()]
    first, rows = entries[0][2], []
    for name, form, own in entries:
        paired = len(own.left_out) == len(first.left_out) > 1
        margin = jackknife_margin(own.left_out - first.left_out) if paired else np.full(len(MEASURES), np.nan)
        rows.append(Row(name, form, own, own.values - first.values, margin))
    return rows


def information_table(group: Mapping[str, Analysis]) -> Table:
    cells = []
    for number, (name, form, own, change, margin) in enumerate(information_rows(group)):
        changes = [_with_margin(f"{change[m]:+.3f}", margin[m], 3) if number else "" for m in MUTUAL]
        cells.append([name, form, *(f"{value:z.3f}" for value in own.values), f"{own.accuracy:.1%}", *changes])
    ceiling = next(iter(group.values())).state_entropy
    cells.append(
        ["the alignment", "one-hot", *(f"{value:.3f}" for value in (ceiling, 0, 0, ceiling, 0)), "100.0%", "", ""]
    )
    header = ["model", "posteriors", *MEASURES, "frames right", *(f"change in {MEASURES[m]}" for m in MUTUAL)]
    return Table(header, cells, text_columns=2)


def describe_ranks(ranks: Ranks) -> str:
    correct, incorrect = ranks.frames.mean(axis=0)
    return f"{len(ranks.senones)} senones, with {correct:.0f} correct and {incorrect:.0f} incorrect frames on average"


def rank_table(ranks: Ranks) -> Table:
    """Means over the senones, with 95% intervals."""
    cells = []
    for form, values in ranks.forms.items():
        columns = np.column_stack([values, values[:, 1] - values[:, 0]])
        margins = 1.96 * columns.std(axis=0) / np.sqrt(len(columns) - 1) if len(columns) > 1 else np.full(3, np.nan)
        means = (f"{mean:{sign}.1f}" for mean, sign in zip(columns.mean(axis=0), "--+", strict=True))
        cells.append([form, *(_with_margin(mean, margin, 1) for mean, margin in zip(means, margins, strict=True))])
    return Table(["posteriors", *(f"rank, {kind}" for kind in KINDS), "difference"], cells)


def _with_margin(value: str, margin: float, decimals: int) -> str:
    return value if np.isnan(margin) else f"{value} ± {margin:.{decimals}f}"


def as_text(analyses: Mapping[str, Analysis]) -> list[str]:
    lines = []
    for group in by_reference(analyses):
        lines += [f"Information in bits, on {describe_data(next(iter(group.values())))}"]
        lines += [*information_table(group).lines(), ""]
    for name, analysis in analyses.items():
        if analysis.ranks.forms:
            lines += [f"Ranks of {name}: {describe_ranks(analysis.ranks)}", *rank_table(analysis.ranks).lines(), ""]
    return lines[:-1]
