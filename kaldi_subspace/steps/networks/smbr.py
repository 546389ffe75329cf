"""Trains one of our networks further, by sMBR on denominator lattices, and leaves a model directory."""

import logging
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import FeaturePipeline
from kaldi_subspace.io.atomic import check_not_an_input
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.sample_rate import note_rate, noted_rate
from kaldi_subspace.io.text import read_lines
from kaldi_subspace.nnet.backend import open_device
from kaldi_subspace.nnet.model import NnetModel
from kaldi_subspace.nnet.options import DeviceOptions, TrainingOptions
from kaldi_subspace.nnet.sequence import Smbr, Utterance, UtteranceBatches
from kaldi_subspace.nnet.sequence_options import SmbrDataOptions, SmbrOptions
from kaldi_subspace.nnet.training import Trainer
from kaldi_subspace.steps.aligning.lang import read_numbers
from kaldi_subspace.steps.alignments import check_same_tree
from kaldi_subspace.steps.denlats import Denlats, report_skipped
from kaldi_subspace.steps.model_files import first_token, load_model, start_model_dir
from kaldi_subspace.steps.networks.realignment import NetworkRealignment
from kaldi_subspace.steps.networks.train import Checkpoint, run_epochs, write_network
from kaldi_subspace.steps.options import RealignOptions
from kaldi_subspace.steps.running.log_files import logging_to_file
from kaldi_subspace.steps.running.work_dir import fingerprint, locked
from kaldi_subspace.steps.targets.directory import covered_utterances
from kaldi_subspace.steps.training.corpus import Corpus

log = logging.getLogger(__name__)


def train_smbr(
    data_dir: Path,
    lang: Path,
    ali_dir: Path,
    denlat_dir: Path,
    exp_dir: Path,
    inputs: SmbrDataOptions,
    options: SmbrOptions,
    hardware: DeviceOptions,
    realign: RealignOptions,
) -> None:
    device, model_dir = open_device(hardware.device, hardware.num_threads), inputs.model_dir or ali_dir
    check_not_an_input(exp_dir, [data_dir, lang, ali_dir, denlat_dir, model_dir])
    corpus, model = _open(data_dir, lang, ali_dir, model_dir)
    source, lattices = corpus.features, Denlats(denlat_dir, corpus.features.data, model_dir / "final.mdl")
    silence = read_numbers(lang / "phones/silence.csl")
    frame = np.zeros((1, model.dim), np.float32)
    log_priors = (model.log_posteriors(frame) - model.loglikes(frame))[0]  # those that decoding divides by
    objective = Smbr(model.transitions, log_priors, silence, options.acwt, options.one_silence_class)
    held_out = _held_out_speakers(source.data, model_dir, inputs.held_out_speakers)
    realignment = NetworkRealignment(corpus, realign, options.num_epochs, exp_dir)
    (exp_dir / "log").mkdir(parents=True, exist_ok=True)
    with locked(exp_dir), logging_to_file(exp_dir / "log/train.log", "train-smbr"):
        alignments = _usable_alignments(corpus, lattices, denlat_dir, inputs.max_skipped)
        lengths = {utt: len(alignment) for utt, alignment in alignments.items()}
        validation = {utt: lengths.pop(utt) for utt in alignments if source.data.utt2spk[utt] in held_out}
        if not lengths:
            raise InputError(f"{data_dir}: all its speakers are held out; give other --held-out-speakers")
        log.info("sMBR on %d frames, and %d of held-out speakers", sum(lengths.values()), sum(validation.values()))

        def load(utt: str) -> Utterance:
            ((_, feats),) = source.read([utt])
            lattice = lattices.get(utt, len(feats))
            assert lattice is not None
            return Utterance(feats, alignments[utt], lattice)

        training, held = (UtteranceBatches(own, load, options.batch_size) for own in (lengths, validation))
        schedule = TrainingOptions(
            options.num_epochs, options.learning_rate, weight_decay=0.0, bfloat16=options.bfloat16, seed=options.seed
        )
        trainer = Trainer(model.network.to(device), objective, schedule, realignment.last_epoch)
        files = [model_dir / "final.mdl", *corpus.input_files(), *lattices.archives]
        identity = fingerprint([options, corpus, silence, sorted(held_out)], files) + realignment.identity
        checkpoint = Checkpoint(exp_dir, identity)
        if validation:
            before = trainer.evaluate(held, np.random.default_rng(0))["held_out_accuracy"]
            log.info("before training: held-out accuracy %.4f", before)
        between = realignment.between_epochs(model, alignments, checkpoint.identity, alignments.update)
        run_epochs(trainer, options.num_epochs, training, held if validation else None, checkpoint, between)
        comparable = validation and not realign.realign_iters  # accuracy is against the alignments
        if comparable and trainer.history[trainer.best_epoch - 1]["held_out_accuracy"] <= before:
            log.warning("no epoch beats %s on the held-out speakers; try a lower --learning-rate", model_dir)

        (exp_dir / "final.mdl").unlink(missing_ok=True)
        start_model_dir(exp_dir, ali_dir, corpus.pipeline)
        realignment.write()
        note_rate(exp_dir, noted_rate(model_dir))
        write_network(exp_dir, model, trainer, held_out)
        checkpoint.path.unlink()
        realignment.clean_up()


def _open(data_dir: Path, lang: Path, ali_dir: Path, model_dir: Path) -> tuple[Corpus, NnetModel]:
    """The features are the network's own, with the transforms of `ali_dir`."""
    path = model_dir / "final.mdl"
    if first_token(path) != "<TorchNnet>":
        raise InputError(f"{path}: is not one of our networks; name one with --model-dir, or use train-mmi")
    model, corpus = load_model(path), Corpus(data_dir, lang, ali_dir, FeaturePipeline.from_dir(model_dir))
    assert isinstance(model, NnetModel)
    check_same_tree(ali_dir, corpus.alignments.transitions, path, model.transitions)
    if corpus.pipeline.speaker_adapted and (cause := corpus.pipeline.difference(FeaturePipeline.from_dir(ali_dir))):
        raise InputError(f"{ali_dir}: its transforms are for another feature space than that of {model_dir}: {cause}")
    corpus.check()
    if corpus.features.dim != model.dim:
        raise InputError(f"{data_dir}: gives features of dimension {corpus.features.dim}, but {path} has {model.dim}")
    return corpus, model


def _usable_alignments(
    corpus: Corpus, lattices: Denlats, denlat_dir: Path, max_skipped: float
) -> dict[str, np.ndarray]:
    """Of the utterances that also have a lattice. Every length is checked here, before the first step."""
    data, usable = corpus.features.data, {}
    found = {utt: ids for utt, ids in corpus.alignments.transition_ids() if utt in data.feats and len(ids)}
    aligned = covered_utterances(data, found.__contains__, f"{corpus.ali_dir}: no alignment", max_skipped)
    for utt, feats in corpus.features.read(aligned):
        if len(found[utt]) != len(feats):
            raise InputError(
                f"{corpus.ali_dir}: {utt}: the alignment has {len(found[utt])} frames, but the features {len(feats)}"
            )
        if lattices.get(utt, len(feats)) is not None:
            usable[utt] = found[utt]
    report_skipped(denlat_dir, list(lattices.skipped.items()), len(usable), max_skipped)
    return usable


def _held_out_speakers(data: DataDir, model_dir: Path, given: Path | None) -> set[str]:
    path = given or model_dir / "held_out_speakers"
    speakers = {line.split()[0] for line in read_lines(path) if line.split()} if given or path.exists() else set()
    if given and (unknown := speakers - set(data.spk2utt)):
        raise InputError(f"{given}: {min(unknown)} is not a speaker of {data.path}")
    return speakers & set(data.spk2utt)
