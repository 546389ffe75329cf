"""Options of the stages of exemplar recognition."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.options import Options, option


@dataclass(frozen=True)
class ThreadOptions(Options):
    nj: int = option(1, "number of threads", minimum=1)


@dataclass(frozen=True)
class WordListOptions(ThreadOptions):
    words: Path | None = option(
        None, "use these words alone, the first on each line; each must have exemplars (default: all in <data>/text)"
    )


@dataclass(frozen=True)
class EnrolmentOptions(WordListOptions):
    replace: bool = option(False, "forget a known word's earlier exemplars, instead of adding to them")


@dataclass(frozen=True)
class TransformOptions(Options):
    transform_dir: Path | None = option(
        None, "speaker transforms (default: none, which a speaker-adapted network refuses)"
    )
