"""The MFA stage: the UBM, the background MFA, then the states (Algorithm 1)."""

from pathlib import Path

from kaldi_subspace.models.mfa.options import MfaOptions
from kaldi_subspace.models.mfa.update import flat_start, initial_background, update_mfa
from kaldi_subspace.models.options import UbmOptions
from kaldi_subspace.models.ubm.update import update_factor_analysers
from kaldi_subspace.steps.options import NO_REALIGNMENT, JobOptions, RealignOptions, RunOptions
from kaldi_subspace.steps.training.corpus import Corpus
from kaldi_subspace.steps.training.loop import training
from kaldi_subspace.steps.training.ubm import aligned_gmms, background_stride, fit_ubm, given_ubm


def train_mfa(
    corpus: Corpus,
    exp_dir: Path,
    ubm_path: Path | None,
    options: MfaOptions,
    jobs: JobOptions,
    run: RunOptions,
    realign: RealignOptions = NO_REALIGNMENT,
) -> None:
    gmms, given = aligned_gmms([corpus]), given_ubm(ubm_path, corpus, options.num_gauss)
    with training(exp_dir, [corpus], (options, given), jobs, run, realign, options.num_iters) as stage:
        ubm = given or fit_ubm(stage, gmms, options.num_gauss, UbmOptions())
        background = stage.train(
            "background MFA",
            lambda: initial_background(ubm, options.variance_kept),
            lambda model, stats, _: update_factor_analysers(model, stats, UbmOptions.cov_smoothing),
            options.background_iters,
            selector=lambda _: ubm.gaussian_selector,
            stride=background_stride(stage, len(ubm)),
        )
        mfa = stage.train(
            "MFA",
            lambda: flat_start(background, ubm, corpus.num_pdfs),
            lambda model, stats, iteration: update_mfa(
                model, stats, corpus.pdf_classes, options, shrink=iteration < options.shrink_iters
            ),
            options.num_iters,
            selector=lambda model: None if len(model.pairs) else ubm.gaussian_selector,
            realigns=True,
        )
        stage.write_model(mfa)
