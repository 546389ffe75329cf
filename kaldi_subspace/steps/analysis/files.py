"""`analysis.json`, which is all that an analysis directory holds."""

import dataclasses
import json
from pathlib import Path

from kaldi_subspace.analysis.results import Analysis
from kaldi_subspace.errors import InputError
from kaldi_subspace.io.text import write_lines

NAME = "analysis.json"
VERSION = 1
_FORMAT = "kaldi_subspace analysis"


def write_analysis(directory: Path, analysis: Analysis) -> None:
    stored = {"format": _FORMAT, "version": VERSION} | dataclasses.asdict(analysis)
    write_lines(directory / NAME, [json.dumps(stored, default=lambda array: array.tolist())])


def read_analysis(directory: Path) -> Analysis:
    path = directory / NAME
    if not path.is_file():
        raise InputError(f"{path}: no such file; make it with analyze")
    try:
        stored = json.loads(path.read_bytes())
        if stored["format"] != _FORMAT:
            raise ValueError
        if (version := stored["version"]) <= VERSION:
            return Analysis.of(stored)
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path}: not a file written by analyze, or cut short") from None
    raise InputError(
        f"{path}: an analysis of version {version}, but this release reads up to {VERSION}: upgrade kaldi_subspace"
    )
