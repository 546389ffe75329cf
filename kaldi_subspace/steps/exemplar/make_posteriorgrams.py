"""Runs one of our networks on a data directory, and makes another whose features are phone posteriors."""

import hashlib
import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.exemplar.phones import phone_classes
from kaldi_subspace.features.pipeline import FeaturePipeline
from kaldi_subspace.features.source import FeatureSource
from kaldi_subspace.io.atomic import check_not_an_input
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.sample_rate import noted_rate, sample_rate
from kaldi_subspace.io.symbols import read_symbols
from kaldi_subspace.nnet.backend import open_device
from kaldi_subspace.nnet.model import NnetModel
from kaldi_subspace.nnet.options import DeviceOptions
from kaldi_subspace.steps.exemplar.posteriorgrams import Origin, check_rate, write_origin
from kaldi_subspace.steps.model_files import copy_file, load_model
from kaldi_subspace.steps.preparation.files import claimed, scp_name, write_archive, write_sorted, write_speakers

log = logging.getLogger(__name__)

_COPIED = ("text", "wav.scp", "segments", "frame_shift")


def make_posteriorgrams(
    model_dir: Path, data_dir: Path, out_dir: Path, transform_dir: Path | None, hardware: DeviceOptions
) -> None:
    check_not_an_input(out_dir, [model_dir, data_dir, transform_dir])
    data, model = DataDir(data_dir), load_model(model_dir / "final.mdl")
    if not isinstance(model, NnetModel):
        raise InputError(f"{model_dir}: holds no network; train one with train-nnet")
    model.network.to(open_device(hardware.device, hardware.num_threads))
    source = FeatureSource(data, FeaturePipeline.from_dir(model_dir), transform_dir)
    source.check()
    if source.dim != model.dim:
        raise InputError(f"{data_dir}: its features come to dimension {source.dim}, but {model_dir} takes {model.dim}")
    classes, summing = phone_classes(model.transitions)
    symbols = read_symbols(model_dir / "phones.txt") if (model_dir / "phones.txt").exists() else {}
    names = {number: name for name, number in symbols.items()}
    phones = [[names.get(phone, str(phone)) for phone in own] for own in classes]
    origin = Origin(sample_rate(data_dir), hashlib.sha256((model_dir / "final.mdl").read_bytes()).hexdigest())
    check_rate(data_dir, origin.rate, noted_rate(model_dir), f"the network in {model_dir}")

    def posteriorgrams() -> Iterator[tuple[str, np.ndarray]]:
        for utt, feats in source.read():
            yield utt, np.exp(model.log_posteriors(feats)) @ summing

    archive = scp_name(out_dir / "posteriors.ark")
    with claimed(out_dir, "make-posteriorgrams"):
        for name in ("feats.scp", *_COPIED):  # feats.scp comes back last
            (out_dir / name).unlink(missing_ok=True)
        offsets = write_archive(Path(archive), posteriorgrams())
        for name in _COPIED:
            if (data_dir / name).exists():
                copy_file(data_dir / name, out_dir / name)
        write_speakers(out_dir, data.utt2spk)
        write_origin(out_dir, origin, phones)
        write_sorted(out_dir / "feats.scp", {utt: f"{archive}:{offset}" for utt, offset in offsets.items()})
    log.info(f"{out_dir}: posteriors of {len(phones)} phones for {len(offsets)} utterances; column 0 is {phones[0][0]}")
