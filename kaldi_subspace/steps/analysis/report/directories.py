"""Finding what can be reported on, in and under the directories that the user names."""

import logging
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.steps.analysis.files import NAME

log = logging.getLogger(__name__)

MODEL_FILES = ("final.mdl", "final.nnet", "final.raw", "final.ubm")
# What a search passes over: the parts of a directory, and directories that hold only a copy of another's model.
_PASSED_OVER = re.compile(
    r"\..*|log|q|work|configs|nnet|d?egs.*|split\d+.*|graph.*|a?scor(e_\d.*|ing.*)|(.*_)?(ali|denlats|lats)(_.*)?"
)
_SCORES = ("scoring_kaldi/best_wer", "wer_[0-9]*", "score_[0-9]*/*.sys", "ascore_[0-9]*/*.sys")
_TRAINING = (
    "work/identity",
    "log/train.log",
    "log/acc.*.log",
    "[0-9]*.mdl",
    "[0-9]*.raw",
    "nnet.init",
    "log/train.*.log",
)
_DEPTH = 5


@dataclass
class Found:
    """Directories by kind, each under the name that the page gives it."""

    decodes: dict[str, Path] = field(default_factory=dict)
    models: dict[str, Path] = field(default_factory=dict)
    targets: dict[str, Path] = field(default_factory=dict)
    analyses: dict[str, Path] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)

    def problem(self, line: str) -> None:
        log.warning("%s", line)
        self.problems.append(line)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """A directory that cannot be read costs the page one part, and a line says so."""
        try:
            yield
        except InputError as error:
            self.problem(str(error))
        except OSError as error:
            self.problem(f"{error.filename}: {error.strerror}")


def find(roots: Sequence[Path]) -> Found:
    for root in roots:
        if not root.is_dir():
            raise InputError(f"{root}: " + ("is not a directory" if root.exists() else "no such directory"))
    found, seen = Found(), set[Path]()
    kinds: dict[Path, str] = {}
    for root in roots:
        before = len(kinds) + len(found.problems)
        repeated = root.resolve() in seen
        for path in _walk(root, seen, found, _DEPTH):
            with found.reading():
                if kind := _kind(path, named=path == root):
                    kinds[path] = kind
        if len(kinds) + len(found.problems) == before and not repeated:
            found.problem(f"{root}: holds no model, scores, targets or analysis that this version knows")
    for path, name in zip(kinds, short_names(list(kinds)), strict=True):
        getattr(found, kinds[path])[name] = path
    return found


def short_names(paths: Sequence[Path]) -> list[str]:
    """Without the folders that all have in common."""
    whole = [os.path.abspath(path) for path in paths]
    common = os.path.commonpath([os.path.dirname(path) for path in whole]) if whole else ""
    return [os.path.relpath(path, common) for path in whole]


def _walk(directory: Path, seen: set[Path], found: Found, depth: int) -> Iterator[Path]:
    if directory.resolve() in seen:
        return
    seen.add(directory.resolve())
    yield directory
    children = []
    with found.reading():
        children = [path for path in directory.iterdir() if depth and path.is_dir()]
    for child in sorted(children, key=_in_counting_order):
        if _has(child, "final.mdl" if child.name == "nnet" else "decode*", *_SCORES) or not _PASSED_OVER.fullmatch(
            child.name
        ):
            yield from _walk(child, seen, found, depth - 1)


def _in_counting_order(path: Path) -> str:
    return re.sub("[0-9]+", lambda digits: digits[0].zfill(12), path.name)


def _has(directory: Path, *patterns: str) -> bool:
    return any(any(directory.glob(pattern)) for pattern in patterns)


def _kind(path: Path, named: bool) -> str | None:
    """A field of `Found`. Work that was begun and not finished is an error."""
    if _has(path, NAME):
        return "analyses"
    if _has(path, "targets.scp"):
        return "targets"
    if _has(path, *_SCORES):
        return "decodes"
    if _has(path, ".fitting", ".labelling", "targets.[0-9]*.ark"):
        raise InputError(f"{path}: unfinished: there is no targets.scp yet")
    if any((path / name).exists() for name in MODEL_FILES):
        return "models"
    if _has(path, "lat.*.gz"):
        if named or "decode" in path.name:
            raise InputError(f"{path}: has lattices but no scores; run kaldi-subspace score on it")
    elif _has(path, "log/decode.*.log"):
        raise InputError(f"{path}: unfinished: decoding has written no lattices yet")
    elif _has(path, *_TRAINING):
        kept = len(list(path.glob("work/*.checkpoint")))
        raise InputError(
            f"{path}: unfinished: training has written no final model" + f" ({kept} iterations are kept)" * bool(kept)
        )
    return None
