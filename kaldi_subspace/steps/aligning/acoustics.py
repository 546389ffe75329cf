"""A model directory's model on transcribed speech, with the speakers' transforms and vectors that it holds."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import transform_files, transforms_in
from kaldi_subspace.io.tables import read_table
from kaldi_subspace.models.sgmm.model import Sgmm
from kaldi_subspace.steps.alignments import read_transitions
from kaldi_subspace.steps.decoding.adapt import AdaptedAcoustics
from kaldi_subspace.steps.decoding.one_pass import Acoustics
from kaldi_subspace.steps.decoding.speakers import Adaptation
from kaldi_subspace.steps.model_files import first_token, load_density
from kaldi_subspace.steps.training.corpus import check_phones


def open_acoustics(data: Path, lang: Path, model_dir: Path, transform_dir: Path | None, out_dir: Path) -> Acoustics:
    """For a stage that writes `out_dir`. The transforms are by default the model directory's own."""
    if not (path := model_dir / "final.mdl").is_file():
        raise InputError(f"{path}: no such file")
    if out_dir.resolve() in [given.resolve() for given in (data, lang, model_dir, transform_dir) if given]:
        raise InputError(f"{out_dir}: is also an input directory; give the output a directory of its own")
    check_phones(lang, model_dir, read_transitions(path))
    return Acoustics(data, path, transform_dir or (model_dir if transforms_in(model_dir) else None))


def speaker_dim(model_path: Path) -> int:
    """The dimension of an SGMM's speaker subspace; 0 for any other model."""
    if first_token(model_path) == "<SGMM>" and isinstance(sgmm := load_density(model_path), Sgmm):
        return sgmm.speaker_dim
    return 0


def read_speaker_vectors(directory: Path, dim: int) -> dict[str, np.ndarray]:
    """Those of `vecs.JOB`, if there are any."""
    vectors = {}
    for path in transform_files(directory, "vecs"):
        for speaker, vector in read_table(path, "vector"):
            if len(vector) != dim:
                raise InputError(f"{path}: {speaker} has dimension {len(vector)}, but the model has {dim}")
            if not np.isfinite(vector).all():
                raise InputError(f"{path}: {speaker} has a NaN or an infinity")
            vectors[speaker] = vector
    return vectors


def with_speaker_vectors(acoustics: Acoustics) -> Acoustics:
    """An SGMM that has a speaker subspace takes each speaker's vector from its directory."""
    if not (dim := speaker_dim(acoustics.model_path)):
        return acoustics
    directory, data = acoustics.model_path.parent, acoustics.features().data
    vectors, speakers = read_speaker_vectors(directory, dim), dict.fromkeys(data.utt2spk[utt] for utt in data.feats)
    if missing := [speaker for speaker in speakers if speaker not in vectors]:
        raise InputError(
            f"{directory}/vecs.JOB: speaker {missing[0]} of {data.path} has no vector; "
            "align the data first, and give the alignment directory as <model-dir>"
        )
    adapted = AdaptedAcoustics(acoustics.data_dir, acoustics.model_path, acoustics.transform_dir)
    return replace(adapted, speakers={speaker: Adaptation(vector=vectors[speaker]) for speaker in speakers})
