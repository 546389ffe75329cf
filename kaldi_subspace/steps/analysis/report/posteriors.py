"""Soft targets, and what the analysis stage found."""

from contextlib import closing
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array
from scipy.special import entr

from kaldi_subspace.analysis import figures, tables
from kaldi_subspace.analysis.figures import Estimates, Spread
from kaldi_subspace.analysis.information import MEASURES
from kaldi_subspace.analysis.page import Card, Section, Table
from kaldi_subspace.analysis.ranks import UNCHANGED
from kaldi_subspace.analysis.results import KINDS, Analysis, Excerpt
from kaldi_subspace.errors import InputError
from kaldi_subspace.io.tables import read_entries
from kaldi_subspace.io.text import read_keyed_lines
from kaldi_subspace.sparse.arrays import spread
from kaldi_subspace.steps.alignments import read_transitions
from kaldi_subspace.steps.analysis.files import read_analysis
from kaldi_subspace.steps.analysis.report.directories import Found, short_names
from kaldi_subspace.steps.targets.subspace_files import SubspaceFile

_SAMPLED_UTTERANCES = 50
_MOST_PANELS = 6
_ORACLE = "An oracle has seen the alignment that it is judged by, so no recogniser could do the same."


def targets_section(found: Found) -> Section:
    rows, sizes = [], []
    examples: dict[tuple[str, int], dict[str, np.ndarray]] = {}  # by utterance and number of pdfs
    for name, path in found.targets.items():
        with found.reading():
            method = "no subspaces"
            if (path / "subspaces.npz").exists():
                method, dimensions = _subspaces(path / "subspaces.npz")
                sizes.append(Card(name, method, [figures.histograms([dimensions])], narrow=True))
            cells, utt, targets = _sample_targets(path)
            rows.append([name, method, *cells])
            examples.setdefault((utt, targets.shape[1]), {})[name] = targets
    header = ["targets", "method", "utterances", "entries a frame", "entropy (bits)", "largest entry"]
    blocks: list = [Table(header, rows, text_columns=2)]
    for (utt, _), forms in examples.items():
        names = list(forms)
        for start in range(0, len(names), _MOST_PANELS):
            excerpt = Excerpt.cut(utt, {name: forms[name] for name in names[start : start + _MOST_PANELS]})
            blocks += [figures.posteriorgrams(excerpt), f"The middle of {utt}."]
    return Section(
        "Soft targets",
        f"What students train on. The figures are means over the frames of up to {_SAMPLED_UTTERANCES} utterances.",
        [Card("", "", blocks)] * bool(rows) + sizes,
    )


def _subspaces(path: Path) -> tuple[str, Spread]:
    with SubspaceFile(path) as subspaces:
        options, sizes = subspaces.options, np.array([subspace.size for subspace in subspaces.values()])
    if options.method == "pca":
        return f"PCA, {options.variability:g}% of the variance", Spread("principal components", "senones", sizes)
    return f"dictionaries, lambda {options.lambda_:g}", Spread("atoms", "senones", sizes)


def _sample_targets(directory: Path) -> tuple[list[str], str, np.ndarray]:
    """The table's cells, and one utterance with its targets [T, num_pdfs]. No command in the scp is run."""
    scp, num_pdfs = directory / "targets.scp", read_transitions(directory / "final.mdl").num_pdfs
    entries = list(read_keyed_lines(scp, "where its targets are").items())
    chosen = [entries[position] for position in spread(len(entries), _SAMPLED_UTTERANCES)]
    sample: dict[str, csr_array] = {}
    with closing(read_entries(chosen, "posterior", str(scp), allow_pipes=False)) as stream:
        for utt, targets in stream:
            try:
                sample |= {utt: targets.to_sparse(num_pdfs)} if len(targets.ids) else {}
            except InputError as error:
                raise InputError(f"{scp}: {utt}: {error}") from None
    if not sample:
        raise InputError(f"{scp}: holds no targets")
    frames = sum(rows.shape[0] for rows in sample.values())
    totals = np.sum(
        [(rows.nnz, entr(rows.data).sum() / np.log(2), rows.max(axis=1).sum()) for rows in sample.values()], 0
    )
    shown = next(iter(sample))
    return [f"{len(entries):,}", *(f"{total / frames:.2f}" for total in totals)], shown, sample[shown].toarray()


def analysis_sections(found: Found) -> list[Section]:
    analyses = {}
    paths = list(found.analyses.values())
    for name, path in zip(short_names(paths), paths, strict=True):
        with found.reading():
            analyses[name] = read_analysis(path)
    enhanced = {name: own for name, own in analyses.items() if len(own.excerpt.forms) > 1}
    return [
        Section(
            "Before and after enhancement",
            f"Frame posteriors in the middle of one utterance. Orange dots mark the aligned pdf. {_ORACLE}",
            [_excerpt_card(name, own) for name, own in enhanced.items()],
        ),
        Section(
            "Ranks",
            "How many principal components a senone's log posteriors need. A frame is correct if its likeliest pdf, "
            "before any enhancement, is the aligned one. A rank is always below its number of frames.",
            [_rank_card(name, own) for name, own in analyses.items() if own.ranks.forms],
        ),
        Section(
            "Information",
            "In bits, between the model's state posteriors Z and the aligned states Q. A good model has a high I(Z;Q), "
            "and a low I(Z;Qprev|Q), which is what it tells of the previous state once the present one is known.",
            [_information_card(group) for group in tables.by_reference(analyses)],
        ),
    ]


def _excerpt_card(name: str, analysis: Analysis) -> Card:
    return Card(name, f"{analysis.model} on {analysis.excerpt.utterance}", [figures.posteriorgrams(analysis.excerpt)])


def _rank_card(name: str, analysis: Analysis) -> Card:
    ranks = analysis.ranks
    blocks: list = [figures.rank_boxes(ranks.forms, KINDS, ranks.variability), tables.rank_table(ranks)]
    return Card(
        name,
        f"{analysis.model}: {tables.describe_ranks(ranks)}",
        [*blocks, "Means over the senones, with 95% intervals."],
    )


def _information_card(group: dict[str, Analysis]) -> Card:
    """Oracles stay out of the figure, where they would dwarf the differences between models."""
    rows = tables.information_rows(group)
    real = [row for row in rows if not row.form.endswith("(oracle)")]
    blocks: list = []
    if len(real) > 1:
        names = [row.name if row.form == UNCHANGED else f"{row.name}: {row.form}" for row in real]
        panels = []
        for m in tables.MUTUAL:
            changes = np.array([row.change[m] + np.array([0, -1, 1]) * np.nan_to_num(row.margin[m]) for row in real])
            changes[0] = np.nan
            panels.append(
                Estimates(f"change in {MEASURES[m]} (bits)", changes, True, higher_is_better=m == tables.MUTUAL[0])
            )
        blocks += [figures.intervals(names, "model", panels), figures.COLOUR_KEY]
    note = "Changes are from the first row, with paired 95% intervals that leave out runs of utterances in turn."
    blocks += [tables.information_table(group), note + f" {_ORACLE}" * (len(real) < len(rows))]
    return Card("Aligned speech", tables.describe_data(next(iter(group.values()))), blocks)
