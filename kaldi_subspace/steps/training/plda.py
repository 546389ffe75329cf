"""The PLDA stage: a diagonal GMM, the background factor analysers, then the states (Table I)."""

from pathlib import Path
from typing import Any

from kaldi_subspace.models.options import UbmOptions, default_num_substates
from kaldi_subspace.models.plda.model import Plda, TiedPlda
from kaldi_subspace.models.plda.options import PldaFeatureOptions, PldaOptions
from kaldi_subspace.models.plda.update import (
    initial_background,
    initial_plda,
    update_diagonal,
    update_plda,
    update_tied_plda,
)
from kaldi_subspace.models.ubm.cluster import cluster_gaussians
from kaldi_subspace.models.ubm.model import DiagBackground
from kaldi_subspace.models.ubm.update import update_factor_analysers
from kaldi_subspace.steps.options import NO_REALIGNMENT, JobOptions, RealignOptions, RunOptions
from kaldi_subspace.steps.training.corpus import Corpus
from kaldi_subspace.steps.training.loop import training
from kaldi_subspace.steps.training.ubm import background_stride, checked_size, source_gaussians

_DIAGONAL_ITERS = 2
_FRAMES_PER_GAUSS = 600  # the background models use every n-th frame


def train_plda(
    corpus: Corpus,
    exp_dir: Path,
    features: PldaFeatureOptions,
    options: PldaOptions,
    jobs: JobOptions,
    run: RunOptions,
    realign: RealignOptions = NO_REALIGNMENT,
) -> None:
    if features.features == "spliced":
        input_dim = corpus.features.input_dim
        corpus = corpus.with_pipeline(corpus.pipeline.spliced_statics(input_dim, features.splice, features.deltas))
    state_dim, channel_dim = options.latent_dims(corpus.features.dim)
    with training(exp_dir, [corpus], options, jobs, run, realign, options.num_iters) as stage:
        count = checked_size(stage, options.components(stage.frames, stage.dim))
        stride = background_stride(stage, count, _FRAMES_PER_GAUSS)
        diagonal = stage.train(
            "diagonal GMM",
            lambda: DiagBackground(cluster_gaussians(source_gaussians(stage, None), count)[0]),
            lambda model, stats, _: update_diagonal(model, stats),
            _DIAGONAL_ITERS,
            stride=stride,
        )
        background = stage.train(
            "background",
            lambda: initial_background(diagonal.gaussians, channel_dim),
            lambda model, stats, _: update_factor_analysers(model, stats, UbmOptions.cov_smoothing),
            options.background_iters,
            stride=stride,
        )

        def update(model: Plda | TiedPlda, stats: Any, iteration: int) -> Plda | TiedPlda:
            if isinstance(model, Plda):
                return update_plda(model, stats, corpus.pdf_classes, options)
            substates = options.num_substates or default_num_substates(stage.frames)
            return update_tied_plda(model, stats, corpus.pdf_classes, iteration, options, substates)

        plda = stage.train(
            "PLDA",
            lambda: initial_plda(background, corpus.num_pdfs, state_dim, options),
            update,
            options.num_iters,
            selector=lambda _: background.gaussian_selector,
            realigns=True,
        )
        stage.write_model(plda)
