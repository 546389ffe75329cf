"""Runs one of our networks as a teacher."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import FeaturePipeline
from kaldi_subspace.features.source import FeatureSource
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.tables import read_table, write_table
from kaldi_subspace.nnet.backend import open_device
from kaldi_subspace.nnet.model import NnetModel
from kaldi_subspace.nnet.options import DeviceOptions
from kaldi_subspace.steps.model_files import load_model
from kaldi_subspace.steps.networks.options import PosteriorOptions

log = logging.getLogger(__name__)


def compute_posteriors(
    model_path: Path, feats: str, wspecifier: str, options: PosteriorOptions, hardware: DeviceOptions
) -> None:
    model = load_model(model_path)
    if not isinstance(model, NnetModel):
        raise InputError(f"{model_path}: is not a network; compute-loglikes scores frames with any model")
    model.network.to(open_device(hardware.device, hardware.num_threads))
    utterances = frames = 0
    with write_table(wspecifier, "matrix") as writer:
        for utt, matrix in _features(model_path, feats, options.transform_dir):
            try:
                outputs = model.log_posteriors(matrix)
            except InputError as error:
                raise InputError(f"{feats}: {utt}: {error}") from None
            writer[utt] = outputs if options.apply_log else np.exp(outputs, out=outputs)
            utterances, frames = utterances + 1, frames + len(outputs)
        if not utterances:
            raise InputError(f"{feats}: has no utterances")
    log.info(f"wrote {model.num_pdfs} posteriors for each of {frames} frames, in {utterances} utterances")


def _features(model_path: Path, feats: str, transform_dir: Path | None) -> Iterator[tuple[str, np.ndarray]]:
    if ":" in feats and not Path(feats).is_dir():
        if transform_dir:
            raise InputError(
                f"{feats}: a table's features are used as they are; --transform-dir needs a data directory"
            )
        return read_table(feats, "matrix")
    pipeline = FeaturePipeline.from_dir(model_path if model_path.is_dir() else model_path.parent)
    source = FeatureSource(DataDir(feats), pipeline, transform_dir)
    source.check()
    return source.read()
