"""Trains a network on hard or soft targets, and leaves a model directory."""

import dataclasses
import json
import logging
import zlib
from collections.abc import Callable
from functools import cached_property
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.source import FeatureSource
from kaldi_subspace.io.atomic import check_not_an_input, scratch_file
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.objects import write_object
from kaldi_subspace.io.sample_rate import note_rate, noted_rate
from kaldi_subspace.io.text import read_lines, write_lines
from kaldi_subspace.io.tokens import read_tokens, write_tokens
from kaldi_subspace.models.fields import read_header, write_header
from kaldi_subspace.nnet.backend import open_device, torch
from kaldi_subspace.nnet.batches import FrameBatches
from kaldi_subspace.nnet.model import NnetModel, log_priors_of
from kaldi_subspace.nnet.networks import Network
from kaldi_subspace.nnet.objectives import JointObjective, cross_entropy
from kaldi_subspace.nnet.options import DeviceOptions, JointOptions, NetworkOptions, TrainingOptions
from kaldi_subspace.nnet.training import Batches, Trainer
from kaldi_subspace.steps.far_field.clean_features import CleanFeatures
from kaldi_subspace.steps.far_field.twins import Twins
from kaldi_subspace.steps.model_files import save_model, start_model_dir
from kaldi_subspace.steps.networks.examples import Examples
from kaldi_subspace.steps.networks.options import NnetDataOptions
from kaldi_subspace.steps.networks.realignment import Alignments, NetworkRealignment
from kaldi_subspace.steps.options import RealignOptions
from kaldi_subspace.steps.running.log_files import logging_to_file
from kaldi_subspace.steps.running.work_dir import locked
from kaldi_subspace.steps.targets.directory import covered_utterances, open_targets
from kaldi_subspace.steps.training.corpus import Corpus

log = logging.getLogger(__name__)

_CHECKPOINT_VERSION = 1
_FRONT_END_LAYERS = 2


def train_nnet(
    data_dir: Path,
    lang_dir: Path,
    ali_dir: Path,
    exp_dir: Path,
    inputs: NnetDataOptions,
    shape: NetworkOptions,
    options: TrainingOptions,
    hardware: DeviceOptions,
    joint: JointOptions,
    realign: RealignOptions,
) -> None:
    if realign.realign_iters and (inputs.targets or inputs.utt_map):
        other = "--targets" if inputs.targets else "--utt-map"
        raise InputError(f"--realign-iters would put the network's own alignments in place of the targets of {other}")
    device = open_device(hardware.device, hardware.num_threads)
    corpus = _open_corpus(data_dir, lang_dir, ali_dir, inputs)
    features, data, alignments = corpus.features, corpus.features.data, corpus.alignments
    twins, rate = Twins(data, inputs), noted_rate(data_dir)
    if joint.clean_feats and inputs.transform_dir:
        raise InputError(f"--transform-dir {inputs.transform_dir} is not for --clean-feats; give --plain-feats instead")
    clean = CleanFeatures(joint.clean_feats, features, twins) if joint.clean_feats else None
    shape = _with_front_end(shape, joint)
    check_not_an_input(exp_dir, [ali_dir, inputs.transform_dir, Path(inputs.targets) if inputs.targets else None])
    realignment = NetworkRealignment(corpus, realign, options.num_epochs, exp_dir)
    targets_name, targets = open_targets(alignments, inputs.targets)
    (exp_dir / "log").mkdir(parents=True, exist_ok=True)
    with (
        locked(exp_dir),
        logging_to_file(exp_dir / "log/train.log", "train-nnet"),
        scratch_file(exp_dir) as scratch,
    ):
        examples = Examples(scratch, alignments.transitions.num_pdfs, targets_name)
        examples.add_targets(targets)
        utts = covered_utterances(
            data,
            lambda utt: examples.has_targets(twins[utt]) and (clean is None or utt in clean),
            f"{targets_name}: no targets{twins.hint}" + (f", or no features in {joint.clean_feats}," if clean else ""),
            inputs.max_skipped,
        )
        held_out = _held_out_speakers(data, utts, twins, inputs)
        for utt, feats in features.read(utts):
            examples.add_features(utt, feats, twins, clean)
        if examples.num_cut:
            log.info(f"cut {examples.num_cut} of {len(utts)} utterances to the frames that they share with their twins")
        training = {utt: examples.lengths[utt] for utt in utts if data.utt2spk[utt] not in held_out}
        validation = {utt: examples.lengths[utt] for utt in utts if utt not in training}

        mean, deviation, counts = examples.statistics(training)
        torch.manual_seed(options.seed)
        dim = features.dim
        network = Network(shape, dim, len(counts), options.dropout)
        network.start_from(mean[:dim], deviation[:dim], log_priors_of(counts))
        model = NnetModel(alignments.transitions, network.to(device), counts)
        log.info(
            f"a {shape.network_type} of {model.describe()['parameters']} parameters on {device}: "
            f"{sum(training.values())} frames, and {sum(validation.values())} of {len(held_out)} held-out speakers"
        )

        def batches(lengths: dict[str, int]) -> FrameBatches:
            return FrameBatches(lengths, examples.load, network, options.batch_size, options.buffer_frames)

        sets = batches(training), batches(validation) if validation else None
        pairs = [twins[utt] for utt in utts]
        identity = repr((examples.checksum, pairs, sorted(held_out), network.options, options, joint))
        identity += realignment.identity
        checkpoint, front_checkpoint = Checkpoint(exp_dir, identity), Checkpoint(exp_dir, identity, "front_checkpoint")
        objective = JointObjective(network, mean[dim:], deviation[dim:], joint.alpha) if clean else None
        if objective and network.front_end and joint.front_end_epochs:
            log.info("training the front end alone")
            alone = dataclasses.replace(options, num_epochs=joint.front_end_epochs)
            run_epochs(
                Trainer(network.front_end, objective.squared_error, alone), alone.num_epochs, *sets, front_checkpoint
            )

        def use(realigned: Alignments) -> None:
            for utt, alignment in realigned.items():
                examples.replace_targets(utt, alignments.transitions.pdf_of[alignment])
            model.set_priors(examples.statistics(training)[2])
            for own in filter(None, sets):
                own.reload()

        trainer = Trainer(network, objective or cross_entropy, options, realignment.last_epoch)
        between = realignment.between_epochs(model, utts, checkpoint.identity, use)
        run_epochs(trainer, options.num_epochs, *sets, checkpoint, between)

        (exp_dir / "final.mdl").unlink(missing_ok=True)  # never beside the files of another network
        start_model_dir(exp_dir, ali_dir, features.pipeline)
        realignment.write()
        note_rate(exp_dir, rate)
        write_network(exp_dir, model, trainer, held_out)
        checkpoint.path.unlink()
        front_checkpoint.path.unlink(missing_ok=True)
        realignment.clean_up()


def write_network(exp_dir: Path, model: NnetModel, trainer: Trainer, held_out: set[str]) -> None:
    """The last files of a model directory, ending with `final.mdl`."""
    write_lines(exp_dir / "held_out_speakers", sorted(held_out))
    write_lines(exp_dir / "epochs.json", [json.dumps(trainer.history, indent=1)])
    write_object(exp_dir / "counts", model.counts + 0.5, binary=False)
    save_model(model, exp_dir / "final.mdl")


class Checkpoint:
    """The trainer's state after its last epoch. It serves only a run with the same `identity`: data and options."""

    def __init__(self, exp_dir: Path, identity: str, name: str = "checkpoint") -> None:
        self.path = exp_dir / name
        self.identity = f"{zlib.crc32(ascii(identity).encode()):08x}"

    def save(self, trainer: Trainer) -> None:
        with write_tokens(self.path) as writer:
            write_header(writer, "<TorchCheckpoint>", _CHECKPOINT_VERSION)
            writer.token("<Identity>", self.identity)
            trainer.write(writer)

    def restore(self, trainer: Trainer) -> None:
        if not self.path.exists():
            return
        try:
            with read_tokens(self.path) as reader:
                read_header(reader, "<TorchCheckpoint>", _CHECKPOINT_VERSION)
                reader.expect("<Identity>")
                if reader.token() != self.identity:
                    log.warning(f"{self.path} is from other data or options: starting afresh")
                    return
                trainer.read(reader)
        except InputError as error:
            raise InputError(f"{error}; remove the checkpoint to start afresh") from None
        log.info(f"going on after epoch {len(trainer.history)}")


def run_epochs(
    trainer: Trainer,
    num_epochs: int,
    training: Batches,
    held_out: Batches | None,
    checkpoint: Checkpoint,
    between: Callable[[int], None] = lambda epochs_done: None,
) -> None:
    """Leaves the trainer's network with the best epoch's weights."""
    checkpoint.restore(trainer)
    between(len(trainer.history))
    while len(trainer.history) < num_epochs:
        figures = trainer.run_epoch(training, held_out)
        checkpoint.save(trainer)
        shown = ", ".join(f"{name} {value:.4f}" for name, value in figures.items())
        shown = shown.replace("held_out_", "held-out ").replace("_", " ")
        log.info(f"epoch {len(trainer.history)} of {num_epochs}: {shown}")
        between(len(trainer.history))
    trainer.keep_best()
    log.info(f"kept epoch {trainer.best_epoch}")


@dataclasses.dataclass(frozen=True)
class _CorpusWithTransforms(Corpus):
    """Untranscribed speakers have no transforms in the alignment directory."""

    transform_dir: Path

    @cached_property
    def features(self) -> FeatureSource:
        return FeatureSource(DataDir(self.data), self.pipeline, self.transform_dir)


def _open_corpus(data_dir: Path, lang_dir: Path, ali_dir: Path, inputs: NnetDataOptions) -> Corpus:
    corpus = Corpus.open(data_dir, lang_dir, ali_dir)
    if inputs.plain_feats:
        plain = dataclasses.replace(corpus.pipeline, matrix=None, delta_order=inputs.delta_order, transforms=None)
        corpus = corpus.with_pipeline(plain)
    elif inputs.delta_order:
        raise InputError(f"--delta-order needs --plain-feats; otherwise the features are those of {ali_dir}")
    if inputs.utt_map and corpus.pipeline.speaker_adapted and not inputs.transform_dir:
        raise InputError(
            f"{ali_dir}: its speaker transforms are for the close-talk speech; give --plain-feats, or a "
            f"--transform-dir for {data_dir}"
        )
    if inputs.transform_dir:
        if not corpus.pipeline.speaker_adapted:
            cause = "--plain-feats is given" if inputs.plain_feats else f"{ali_dir} is not speaker-adapted"
            raise InputError(f"--transform-dir {inputs.transform_dir} cannot be used: {cause}")
        corpus = _CorpusWithTransforms(data_dir, lang_dir, ali_dir, corpus.pipeline, inputs.transform_dir)
    corpus.check()
    return corpus


def _with_front_end(shape: NetworkOptions, joint: JointOptions) -> NetworkOptions:
    if joint.clean_feats and shape.front_end_layers == 0:
        raise InputError("--clean-feats are the targets of a front end, but --front-end-layers is 0")
    if joint.clean_feats and shape.front_end_layers is None:
        return dataclasses.replace(shape, front_end_layers=_FRONT_END_LAYERS)
    return shape


def _held_out_speakers(data: DataDir, utts: list[str], twins: Twins, inputs: NnetDataOptions) -> set[str]:
    """Evenly spaced, whatever the seed, so that networks on the same data are judged on the same speakers."""
    speakers = sorted({data.utt2spk[utt] for utt in utts})
    if path := inputs.held_out_speakers:
        chosen = {word for line in read_lines(path) for word in line.split()[:1]}
        if unknown := sorted(chosen - set(data.utt2spk.values())):
            raise InputError(f"{path}: {unknown[0]} is not a speaker of {data.path}")
        if chosen >= set(speakers):
            raise InputError(f"{path}: leaves no speaker of {data.path} to train on")
        return chosen
    if not inputs.held_out:
        return set()
    if len(speakers) == 1:
        log.warning(f"{data.path} has one speaker, so none is held out and the last epoch is kept")
    count = min(max(1, round(inputs.held_out * len(speakers))), len(speakers) - 1)
    chosen = {speakers[(2 * i + 1) * len(speakers) // (2 * count)] for i in range(count)}
    # The same speech in another room is not new to the network.
    unheard = {twins[utt] for utt in utts if data.utt2spk[utt] in chosen}
    with_copies = {data.utt2spk[utt] for utt in utts if twins[utt] in unheard}
    return with_copies if len(with_copies) < len(speakers) else chosen
