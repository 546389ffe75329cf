"""Log-likelihood tables for Kaldi's `*-mapped` tools."""

import logging
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.tables import read_table, write_table
from kaldi_subspace.io.text import read_keyed_lines
from kaldi_subspace.models.base import AcousticModel, MixtureModel
from kaldi_subspace.models.sgmm.model import Sgmm
from kaldi_subspace.steps.model_files import load_model
from kaldi_subspace.steps.options import SpeakerVectorOptions

log = logging.getLogger(__name__)


class _SpeakerModels:
    """An SGMM with each utterance's speaker vector."""

    def __init__(self, model: AcousticModel, path: Path, rspecifier: str, utt2spk: Path | None) -> None:
        if not (isinstance(model, MixtureModel) and isinstance(model.density, Sgmm) and model.density.speaker_dim):
            raise InputError(f"{path}: has no speaker subspace for --spk-vecs")
        self._transitions, self._sgmm, self._rspecifier = model.transitions, model.density, rspecifier
        self._vectors = dict(read_table(rspecifier, "vector"))
        self._utt2spk = read_keyed_lines(utt2spk, "a speaker") if utt2spk else {}

    def of(self, utt: str) -> AcousticModel:
        speaker = self._utt2spk.get(utt, utt)
        if (vector := self._vectors.get(speaker)) is None:
            raise InputError(f"{self._rspecifier}: has no vector for {speaker}")
        if len(vector) != self._sgmm.speaker_dim:
            raise InputError(
                f"{self._rspecifier}: {speaker} has dimension {len(vector)}, but the model has {self._sgmm.speaker_dim}"
            )
        if not np.isfinite(vector).all():
            raise InputError(f"{self._rspecifier}: {speaker} has a NaN or an infinity")
        return MixtureModel(self._transitions, self._sgmm.for_speaker(vector))


def compute_loglikes(model_path: Path, rspecifier: str, wspecifier: str, options: SpeakerVectorOptions) -> None:
    if options.utt2spk and not options.spk_vecs:
        raise InputError("--utt2spk is only for --spk-vecs")
    model = load_model(model_path)
    speakers = _SpeakerModels(model, model_path, options.spk_vecs, options.utt2spk) if options.spk_vecs else None
    utterances = frames = 0
    with write_table(wspecifier, "matrix") as writer:
        for utt, feats in read_table(rspecifier, "matrix"):
            scorer = speakers.of(utt) if speakers else model
            try:
                loglikes = scorer.loglikes(feats)
            except InputError as error:
                hint = "; dump-features applies a model directory's pipeline" * (feats.shape[1] != model.dim)
                raise InputError(f"{rspecifier}: {utt}: {error}{hint}") from None
            writer[utt] = loglikes
            utterances, frames = utterances + 1, frames + len(feats)
        if not utterances:
            raise InputError(f"{rspecifier}: holds no features")
    log.info("scored %d utterances (%d frames) against %d pdfs", utterances, frames, model.num_pdfs)
