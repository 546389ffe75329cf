"""The UBM: a stage of its own, and the first phase of the families that need one."""

from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import FeaturePipeline
from kaldi_subspace.io.tokens import read_tokens, write_tokens
from kaldi_subspace.models.base import MixtureModel
from kaldi_subspace.models.gmm import DiagGaussians, Gmm
from kaldi_subspace.models.linalg import variance_floor
from kaldi_subspace.models.options import UbmOptions, default_num_gauss
from kaldi_subspace.models.ubm.model import FullGmm
from kaldi_subspace.models.ubm.update import initial_ubm, update_ubm
from kaldi_subspace.steps.model_files import first_token, load_model
from kaldi_subspace.steps.options import JobOptions, RunOptions
from kaldi_subspace.steps.training.corpus import Corpus
from kaldi_subspace.steps.training.loop import Training, training


def train_ubm(
    num_gauss: int | None, corpora: list[Corpus], exp_dir: Path, options: UbmOptions, jobs: JobOptions, run: RunOptions
) -> None:
    gmms = aligned_gmms(corpora)
    if (exp_dir / "final.mdl").exists():  # the UBM's pipeline files would replace that model's
        raise InputError(f"{exp_dir}: holds a final.mdl; give the UBM a directory of its own")
    with training(exp_dir, corpora, ("ubm", num_gauss, options), jobs, run) as stage:
        ubm = fit_ubm(stage, gmms, num_gauss, options)
        (exp_dir / "final.ubm").unlink(missing_ok=True)
        corpora[0].pipeline.write(exp_dir)
        write_ubm(ubm, exp_dir / "final.ubm")


def write_ubm(ubm: FullGmm, path: Path) -> None:
    with write_tokens(path) as writer:
        ubm.write(writer)


def read_ubm(path: Path) -> FullGmm:
    with read_tokens(path) as reader:
        return FullGmm.read(reader)


def given_ubm(path: Path | None, corpus: Corpus, num_gauss: int | None) -> FullGmm | None:
    """The UBM that `--ubm` names, checked against the corpus's features."""
    if path is None:
        return None
    path = path / "final.ubm" if path.is_dir() else path
    ubm = read_ubm(path)
    if ubm.dim != corpus.features.dim:
        raise InputError(
            f"{path}: has dimension {ubm.dim}, but {corpus.data} gives {corpus.features.dim} "
            f"through the pipeline of {corpus.ali_dir}"
        )
    if num_gauss not in (None, len(ubm)):
        raise InputError(f"{path}: has {len(ubm)} Gaussians, but --num-gauss is {num_gauss}")
    recorded = (path.parent / "cmvn_opts").exists()  # Kaldi's UBM directories do not say
    if recorded and (difference := FeaturePipeline.from_dir(path.parent).difference(corpus.pipeline)):
        raise InputError(f"{path}: was trained in another feature space than that of {corpus.ali_dir}: {difference}")
    return ubm


def aligned_gmms(corpora: list[Corpus]) -> list[Gmm] | None:
    """The models that made the alignments, if all are GMMs of the corpora's features."""
    gmms = []
    for corpus in corpora:
        path = corpus.ali_dir / "final.mdl"
        if first_token(path) != "<DIMENSION>" or FeaturePipeline.from_dir(corpus.ali_dir).difference(corpus.pipeline):
            return None
        model = load_model(path)
        assert isinstance(model, MixtureModel) and isinstance(model.density, Gmm)
        if model.dim != corpus.features.dim:
            raise InputError(
                f"{path}: has dimension {model.dim}, but {corpus.data} gives {corpus.features.dim} "
                f"through the pipeline of {corpus.ali_dir}"
            )
        gmms.append(model.density)
    return gmms


def source_gaussians(stage: Training, gmms: list[Gmm] | None) -> DiagGaussians:
    """What a background model is clustered from: the aligned GMMs, or else one Gaussian for each pdf's frames."""
    if gmms is not None:
        return DiagGaussians.joined([g.pooled(t.pdf_counts) for g, t in zip(gmms, stage.tallies, strict=True)])
    states = stage.gather(Gmm.flat(len(stage.pdf_counts), stage.dim), "moments").gaussians()
    states = states.rows(states.weights > 0)
    within = variance_floor(np.average(states.variances, axis=0, weights=states.weights))
    trust = (states.weights / (states.weights + 10))[:, None]
    return DiagGaussians(states.weights, states.means, trust * states.variances + (1 - trust) * within)


def checked_size(stage: Training, num_gauss: int | None) -> int:
    if num_gauss is not None and num_gauss > stage.frames:
        raise InputError(f"{stage.corpora[0].data}: {stage.frames} frames are too few for {num_gauss} Gaussians")
    return num_gauss or default_num_gauss(stage.frames)


def background_stride(stage: Training, num_gauss: int, frames_per_gauss: int = UbmOptions.frames_per_gauss) -> int:
    return max(1, stage.frames // (num_gauss * frames_per_gauss))


def fit_ubm(stage: Training, gmms: list[Gmm] | None, num_gauss: int | None, options: UbmOptions) -> FullGmm:
    count = checked_size(stage, num_gauss)
    return stage.train(
        "UBM",
        lambda: initial_ubm(source_gaussians(stage, gmms), count),
        lambda ubm, stats, _: update_ubm(ubm, stats, options.cov_smoothing),
        options.num_iters,
        stride=background_stride(stage, count, options.frames_per_gauss),
    )
