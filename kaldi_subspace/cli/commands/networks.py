"""Networks, as teachers and students"""

from pathlib import Path

from kaldi_subspace.cli.command import command
from kaldi_subspace.nnet.options import DeviceOptions, JointOptions, NetworkOptions, TrainingOptions
from kaldi_subspace.steps.decoding.options import CompareOptions
from kaldi_subspace.steps.networks.options import (
    CoverageOptions,
    HandOffOptions,
    MethodOptions,
    NnetDataOptions,
    PosteriorOptions,
    TeacherOptions,
)
from kaldi_subspace.steps.options import JobOptions, RealignOptions


@command
def train_nnet(
    data: Path,
    lang: Path,
    ali_dir: Path,
    exp_dir: Path,
    *,
    inputs: NnetDataOptions,
    shape: NetworkOptions,
    joint: JointOptions,
    options: TrainingOptions,
    realign: RealignOptions,
    hardware: DeviceOptions,
) -> None:
    """Train a PyTorch network on hard or soft targets.

    <ali-dir> gives the tree and the feature pipeline, and the targets unless --targets does.
    For distant speech, --utt-map takes the close-talk twins' targets, and --clean-feats adds an enhancing front end.
    An interrupted run goes on from its last epoch when the same command is given again.
    e.g.: kaldi-subspace train-nnet data/train data/lang exp/tri3_ali exp/dnn4
    """
    from kaldi_subspace.steps.networks.train import train_nnet

    train_nnet(data, lang, ali_dir, exp_dir, inputs, shape, options, hardware, joint, realign)


@command
def compute_posteriors(
    model: Path, data_or_rspecifier: str, wspecifier: str, *, options: PosteriorOptions, hardware: DeviceOptions
) -> None:
    """Write a network's pdf posteriors, a frames x pdfs matrix for each utterance.

    A data directory goes through the model directory's feature pipeline. A table holds finished features.
    e.g.: kaldi-subspace compute-posteriors --transform-dir exp/tri3_ali exp/dnn4 data/train ark:-
    """
    from kaldi_subspace.steps.networks.compute_posteriors import compute_posteriors

    compute_posteriors(model, data_or_rspecifier, wspecifier, options, hardware)


@command
def prepare_targets(
    data: Path,
    ali_dir: Path,
    teacher_dir: str,
    targets_dir: Path,
    *,
    method: MethodOptions,
    options: HandOffOptions,
    teacher: TeacherOptions,
    jobs: JobOptions,
) -> None:
    """Go from an nnet1, nnet3 or PyTorch teacher's directory to a targets directory.

    <data> holds the teacher's features. <teacher-dir> may be several directories, separated by commas: each then
    labels the speakers in its held_out_speakers, whom it has never heard.
    e.g.: kaldi-subspace prepare-targets --method pca data/train exp/tri3_ali exp/dnn4 exp/dnn4_pca_targets
    """
    from kaldi_subspace.steps.targets.prepare import prepare_targets

    teacher_dirs = [Path(path) for path in teacher_dir.split(",")]
    prepare_targets(data, ali_dir, teacher_dirs, targets_dir, method, options, teacher, jobs)


@command
def check_targets(data: Path, ali_dir: Path, targets_dir: Path, *, options: CoverageOptions) -> None:
    """Check that a targets directory fits a student's features and tree.

    Kaldi's trainers cut or drop utterances of the wrong length, and weight frames by their targets' sum, unasked.
    e.g.: kaldi-subspace check-targets data/train exp/tri3_ali exp/dnn4_pca_targets
    """
    from kaldi_subspace.steps.targets.directory import check_targets

    check_targets(data, ali_dir, targets_dir, options.max_skipped)


@command
def compare_seeds(*decode_dirs: str, options: CompareOptions) -> None:
    """Show mean error rates over training seeds, and each system's change from the first.

    An argument is one system: its seeds' scored decode directories, separated by commas.
    The 95% intervals allow for the choice of both the test utterances and the seeds.
    e.g.: kaldi-subspace compare-seeds exp/hard1/decode,exp/hard2/decode exp/pca1/decode,exp/pca2/decode
    """
    from kaldi_subspace.steps.scoring.seeds import compare_seeds

    print(
        "\n".join(
            compare_seeds([[Path(path) for path in system.split(",")] for system in decode_dirs], options.utt2spk)
        )
    )
