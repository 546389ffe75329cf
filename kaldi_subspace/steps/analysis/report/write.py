"""The report on any directories."""

import logging
from collections.abc import Sequence
from pathlib import Path

from kaldi_subspace.analysis.options import ReportOptions
from kaldi_subspace.analysis.page import render
from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import atomic_write
from kaldi_subspace.io.text import read_keyed_lines
from kaldi_subspace.steps.analysis.report import errors, models, posteriors, training
from kaldi_subspace.steps.analysis.report.directories import find

log = logging.getLogger(__name__)

_WORDS = (
    ("decoding", "decodings"),
    ("model", "models"),
    ("set of targets", "sets of targets"),
    ("analysis", "analyses"),
)


def write_report(directories: Sequence[Path], options: ReportOptions, note: str = "") -> None:
    """What is unfinished or damaged gets a line, in the log and on the page. With nothing else, that is an error."""
    if options.utt2spk:
        read_keyed_lines(options.utt2spk, "a speaker")  # a wrong option is an error, and no line on the page
    found = find(directories)
    with atomic_write(options.output, "w") as file:
        rates = errors.section(found, options.utt2spk)
        sizes, insides = models.sections(found)
        sections = [rates, sizes, training.section(found), insides, posteriors.targets_section(found)]
        sections += posteriors.analysis_sections(found)
        if not any(section.cards for section in sections):
            raise InputError(f"nothing to report: {found.problems[0]}")
        numbers = map(len, (found.decodes, found.models, found.targets, found.analyses))
        counts = ", ".join(f"{count} {word[count > 1]}" for count, word in zip(numbers, _WORDS, strict=True) if count)
        file.write(render(options.title, f"{counts}. {note}".strip(), found.problems, sections))
    log.info("wrote %s, on %s", options.output, counts)
