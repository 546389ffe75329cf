"""A training corpus: a data directory, its lang directory and its alignments, checked against one another."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import FeaturePipeline, transform_files
from kaldi_subspace.features.source import FeatureSource
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.symbols import read_symbols
from kaldi_subspace.io.tree import count_leaves
from kaldi_subspace.steps.alignments import AlignmentDir
from kaldi_subspace.steps.running.work_dir import feature_files


@dataclass(frozen=True, eq=False)
class Corpus:
    data: Path
    lang: Path
    ali_dir: Path
    pipeline: FeaturePipeline

    @classmethod
    def open(cls, data: Path, lang: Path, ali_dir: Path) -> Self:
        """With the features that made the alignments."""
        return cls(data, lang, ali_dir, FeaturePipeline.from_dir(ali_dir))

    def with_pipeline(self, pipeline: FeaturePipeline) -> Self:
        return replace(self, pipeline=pipeline)

    @property
    def directories(self) -> tuple[Path, Path, Path]:
        return self.data, self.lang, self.ali_dir

    @cached_property
    def alignments(self) -> AlignmentDir:
        return AlignmentDir(self.ali_dir)

    @cached_property
    def features(self) -> FeatureSource:
        return FeatureSource(DataDir(self.data), self.pipeline, self.ali_dir if self.pipeline.speaker_adapted else None)

    @property
    def num_pdfs(self) -> int:
        return self.alignments.transitions.num_pdfs

    @cached_property
    def pdf_classes(self) -> np.ndarray:
        return self.alignments.transitions.pdf_classes()

    @cached_property
    def speakers(self) -> list[str]:
        return list(self.features.data.spk2utt)

    def input_files(self) -> list[Path]:
        """The files whose change makes finished iterations stale."""
        files = [*feature_files(self.features.data), self.ali_dir / "final.mdl", *self.alignments.archives]
        return files + (transform_files(self.ali_dir, self.pipeline.transforms) if self.pipeline.transforms else [])

    def check(self) -> None:
        model, tree = self.ali_dir / "final.mdl", self.ali_dir / "tree"
        if not tree.exists():
            raise InputError(f"{tree}: no such file, and the new model needs it")
        if (leaves := count_leaves(tree)) != self.num_pdfs:
            raise InputError(f"{tree}: has {leaves} pdfs, but {model} has {self.num_pdfs}")
        check_phones(self.lang, self.ali_dir, self.alignments.transitions)
        self.features.check()


def check_phones(lang: Path, model_dir: Path, transitions: TransitionModel) -> None:
    """Refuse a lang directory with other phones than the model or alignment directory."""
    lang_path, model_path = lang / "phones.txt", model_dir / "phones.txt"
    phones = _real_phones(lang_path)
    if model_path.exists() and (aligned := _real_phones(model_path)) != phones:
        phone = next(phone for phone in phones | aligned if phones.get(phone) != aligned.get(phone))
        raise InputError(
            f"{model_path}: is another phone set than {lang_path} ({len(aligned)} phones against {len(phones)}): "
            f"{phone} is {aligned.get(phone, 'absent')} against {phones.get(phone, 'absent')}"
        )
    modelled = set(map(int, transitions.phones))
    if modelled != set(phones.values()):
        raise InputError(
            f"{model_dir / 'final.mdl'}: has {len(modelled)} phones, up to number {max(modelled)}, "
            f"but {lang_path} has {len(phones)}, up to number {max(phones.values(), default=0)}"
        )


def _real_phones(path: Path) -> dict[str, int]:
    """Less epsilon and the disambiguation symbols, which differ between lang directories of one phone set."""
    return {phone: number for phone, number in read_symbols(path).items() if number and not phone.startswith("#")}


def open_corpora(directories: Sequence[Path]) -> list[Corpus]:
    """From `<data> <lang> <ali-dir>`, once for each language. They must share one feature space."""
    corpora = [Corpus.open(*directories[start : start + 3]) for start in range(0, len(directories), 3)]
    for corpus in corpora[1:]:
        if difference := corpus.pipeline.adapted_difference(corpora[0].pipeline):
            raise InputError(
                f"{corpus.ali_dir}: has another feature space than {corpora[0].ali_dir}: {difference}; "
                "align every language on deltas, or with one final.mat"
            )
        if corpus.features.dim != corpora[0].features.dim:
            raise InputError(
                f"{corpus.data}: gives features of dimension {corpus.features.dim}, "
                f"but {corpora[0].data} gives {corpora[0].features.dim}"
            )
    return corpora
