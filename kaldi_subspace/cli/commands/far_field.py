"""Far-field speech"""

from pathlib import Path

from kaldi_subspace.cli.command import command
from kaldi_subspace.enhance.options import FeatureSubspaceOptions, SpillOptions, WorkOptions
from kaldi_subspace.steps.far_field.options import PairingOptions, SimulationOptions
from kaldi_subspace.steps.networks.options import TargetChoice
from kaldi_subspace.steps.options import JobOptions


@command
def simulate_distant(data: Path, distant_data: Path, *, options: SimulationOptions, jobs: JobOptions) -> None:
    """Make parallel distant speech from impulse responses and noise.

    Each utterance keeps its length and timing, so the close-talk alignments fit it. <distant-data>/utt2close is the
    map for --utt-map. Make the features next.
    e.g.: kaldi-subspace simulate-distant --rooms office.wav,hall.wav --snrs 20,15,10 data/train data/train_far
    """
    from kaldi_subspace.steps.far_field.simulate import simulate_distant

    simulate_distant(data, distant_data, options, jobs)


@command
def map_targets(data: Path, ali_dir: Path, targets_dir: Path, *, options: TargetChoice) -> None:
    """Give distant speech its close-talk twins' targets, for Kaldi's trainers.

    Train on <targets-dir>/data, whose features are cut to fit. train-nnet needs only --utt-map.
    e.g.: kaldi-subspace map-targets --utt-map data/train_far/utt2close --targets exp/dnn4_pca_targets \\
            data/train_far exp/tri1_ali exp/far_pca_targets
    """
    from kaldi_subspace.steps.far_field.map_targets import map_targets

    map_targets(data, ali_dir, targets_dir, options)


@command
def fit_feature_subspaces(
    data: Path,
    ali_dir: Path,
    subspaces_out: Path,
    *,
    options: FeatureSubspaceOptions,
    work: WorkOptions,
    spill: SpillOptions,
) -> None:
    """Fit each senone's subspace to spliced close-talk features.

    The features get the CMVN of <ali-dir>, and no deltas or transforms.
    e.g.: kaldi-subspace fit-feature-subspaces --method dictionary data/train exp/tri1_ali exp/subspaces.npz
    """
    from kaldi_subspace.steps.far_field import projection as step

    step.fit_feature_subspaces(data, ali_dir, subspaces_out, options, work, spill.temp_dir)


@command
def project_features(
    subspaces: Path, data: Path, ali_dir: Path, projected_data: Path, *, pairing: PairingOptions, work: WorkOptions
) -> None:
    """Project distant features on their senones' subspaces, as targets for a front end.

    <projected-data> is for train-nnet --clean-feats. It has seen the alignment, so its error rate is an oracle's.
    e.g.: kaldi-subspace project-features --utt-map data/train_far/utt2close exp/subspaces.npz \\
            data/train_far exp/tri1_ali data/train_projected
    """
    from kaldi_subspace.steps.far_field import projection as step

    step.project_features(subspaces, data, ali_dir, projected_data, pairing, work)
