"""A combination in a decoding or an alignment: each member has its own features, transforms and speaker vectors."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import tee
from pathlib import Path
from typing import Self

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import FeaturePipeline, transforms_in
from kaldi_subspace.features.source import FeatureSource
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.models.base import AcousticModel, MixtureModel
from kaldi_subspace.models.sgmm.model import Sgmm
from kaldi_subspace.steps.combining.model import TOKEN, Combination
from kaldi_subspace.steps.decoding.one_pass import Acoustics, Features
from kaldi_subspace.steps.model_files import first_token, read_speaker_vectors

_NO_DIRECTORY = Path("none")


class JoinedFeatures(FeatureSource):
    """Several pipelines' features, side by side."""

    def __init__(self, parts: list[FeatureSource]) -> None:
        super().__init__(parts[0].data, parts[0].pipeline)
        self._parts = parts

    @property
    def dim(self) -> int:
        return sum(part.dim for part in self._parts)

    def check(self) -> None:
        for part in self._parts:
            part.check()

    def read(self, utts: Iterable[str] | None = None) -> Iterator[tuple[str, np.ndarray]]:
        copies = tee(self.data.feats if utts is None else utts, len(self._parts))
        for entries in zip(*(part.read(own) for part, own in zip(self._parts, copies, strict=True)), strict=True):
            yield entries[0][0], np.hstack([feats for _, feats in entries])


@dataclass(frozen=True)
class CombinedAcoustics(Acoustics):
    """`transform_dir` is not used. The lists have an entry for each member."""

    transform_dirs: list[Path | None]
    vectors: list[dict[str, np.ndarray]]  # by speaker; empty but for an SGMM with a speaker subspace

    @classmethod
    def open(cls, given: Acoustics, member_dirs: Sequence[Path], training_speakers: bool) -> Self:
        """A member's transforms are those in its entry of `member_dirs`; or else, if it was trained on adapted
        features, those of `given`; or else, for `training_speakers`, those that it was trained with."""
        model, data, vectors = given.model(), DataDir(given.data_dir), []
        transform_dirs: list[Path | None] = []
        assert isinstance(model, Combination)
        if member_dirs and len(member_dirs) != len(model.members):
            raise InputError(
                f"--member-dirs has {len(member_dirs)} entries, but {given.model_path} has {len(model.members)} members"
            )
        for number, member in enumerate(model.members, 1):
            home = member_dir(given.model_path, number)
            named = member_dirs[number - 1] if member_dirs and member_dirs[number - 1] != _NO_DIRECTORY else None
            if named and not named.is_dir():
                raise InputError(f"{named}: no such directory; in --member-dirs, '{_NO_DIRECTORY}' stands for none")
            pipeline, fallback = FeaturePipeline.from_dir(home), home if training_speakers else None
            if named and transforms_in(named):
                transform_dirs.append(named)
            else:
                transform_dirs.append(given.transform_dir or fallback if pipeline.speaker_adapted else None)
            if (dim := FeatureSource(data, pipeline).dim) != member.dim:
                raise InputError(
                    f"{data.path}: has dimension {dim} after the pipeline of {home}, whose model has {member.dim}"
                )
            vectors.append(_speaker_vectors(member, home, named or fallback, data))
        if given.transform_dir and given.transform_dir not in transform_dirs:
            raise InputError(
                f"--transform-dir {given.transform_dir} would serve no member of {given.model_path}; "
                "name the members that it is for in --member-dirs"
            )
        return cls(given.data_dir, given.model_path, None, transform_dirs, vectors)

    def model(self) -> Combination:
        model = super().model()
        assert isinstance(model, Combination)
        return model

    def sources(self) -> list[FeatureSource]:
        data = DataDir(self.data_dir)
        return [
            FeatureSource(data, FeaturePipeline.from_dir(member_dir(self.model_path, number)), transform_dir)
            for number, transform_dir in enumerate(self.transform_dirs, 1)
        ]

    def features(self) -> FeatureSource:
        return JoinedFeatures(self.sources())

    def for_speaker(self, speaker: str, model: AcousticModel, features: Features) -> tuple[AcousticModel, Features]:
        assert isinstance(model, Combination)
        members = [
            MixtureModel(model.transitions, sgmm.for_speaker(vectors[speaker]))
            if (sgmm := _adaptable(member))
            else member
            for member, vectors in zip(model.members, self.vectors, strict=True)
        ]
        return Combination(model.transitions, members, model.weights), features


def combined_if_needed(acoustics: Acoustics, member_dirs: Sequence[Path], training_speakers: bool = False) -> Acoustics:
    if first_token(acoustics.model_path) == TOKEN:
        return CombinedAcoustics.open(acoustics, member_dirs, training_speakers)
    if member_dirs:
        raise InputError(f"{acoustics.model_path}: is not a combination, which --member-dirs is for")
    return acoustics


def member_dir(model_path: Path, number: int) -> Path:
    return model_path.parent / f"member.{number}"


def _adaptable(member: AcousticModel) -> Sgmm | None:
    if isinstance(member, MixtureModel) and isinstance(member.density, Sgmm) and member.density.speaker_dim:
        return member.density
    return None


def _speaker_vectors(member: AcousticModel, home: Path, directory: Path | None, data: DataDir) -> dict[str, np.ndarray]:
    if (sgmm := _adaptable(member)) is None:
        return {}
    vectors = read_speaker_vectors(directory, sgmm.speaker_dim) if directory else {}
    if missing := [speaker for utt in data.feats if (speaker := data.utt2spk[utt]) not in vectors]:
        raise InputError(
            f"{home}: is an SGMM that needs a vector for speaker {missing[0]}; decode or align {data.path} with it "
            "alone, and name that directory in --member-dirs"
        )
    return vectors
