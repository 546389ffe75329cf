"""A model directory's model on transcribed speech, with the speakers' transforms and vectors that it holds."""

from dataclasses import replace
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import transforms_in
from kaldi_subspace.io.atomic import check_not_an_input
from kaldi_subspace.steps.aligning.options import TransformOptions
from kaldi_subspace.steps.alignments import read_transitions
from kaldi_subspace.steps.combining.acoustics import combined_if_needed
from kaldi_subspace.steps.decoding.adapt import AdaptedAcoustics
from kaldi_subspace.steps.decoding.one_pass import Acoustics
from kaldi_subspace.steps.decoding.speakers import Adaptation, speaker_dim
from kaldi_subspace.steps.model_files import read_speaker_vectors
from kaldi_subspace.steps.training.corpus import check_phones


def open_acoustics(data: Path, lang: Path, model_dir: Path, options: TransformOptions, out_dir: Path) -> Acoustics:
    """For a stage that writes `out_dir`. The transforms are by default the model directory's own."""
    if not (path := model_dir / "final.mdl").is_file():
        raise InputError(f"{path}: no such file")
    check_not_an_input(out_dir, [data, lang, model_dir, options.transform_dir, *options.member_dirs])
    check_phones(lang, model_dir, read_transitions(path))
    acoustics = Acoustics(data, path, options.transform_dir or (model_dir if transforms_in(model_dir) else None))
    return combined_if_needed(acoustics, options.member_dirs, training_speakers=True)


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
