"""The BSHMM stage: a diagonal GMM, the first bases, evidence maximisation, then pruning and retraining."""

import logging
from functools import partial
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import FeaturePipeline
from kaldi_subspace.io.atomic import check_not_an_input
from kaldi_subspace.models.base import MixtureModel
from kaldi_subspace.models.bshmm import start
from kaldi_subspace.models.bshmm.model import Bshmm, BshmmStatistics
from kaldi_subspace.models.bshmm.options import BshmmOptions, default_num_gauss
from kaldi_subspace.models.bshmm.prior import StatePrior, pdf_groups
from kaldi_subspace.models.bshmm.update import prune_bshmm, update_bshmm
from kaldi_subspace.models.gmm import Gmm
from kaldi_subspace.models.gmm_update import allocate
from kaldi_subspace.steps.model_files import load_model
from kaldi_subspace.steps.options import NO_REALIGNMENT, JobOptions, RealignOptions, RunOptions
from kaldi_subspace.steps.training.corpus import Corpus
from kaldi_subspace.steps.training.loop import Training, training

log = logging.getLogger(__name__)


def train_bshmm(
    corpus: Corpus,
    exp_dir: Path,
    options: BshmmOptions,
    jobs: JobOptions,
    run: RunOptions,
    realign: RealignOptions = NO_REALIGNMENT,
) -> None:
    dim = corpus.features.dim
    basis_size = options.basis_size or max(round(0.15 * dim), 1)
    if basis_size >= dim:
        raise InputError(f"--basis-size is {basis_size}, but must be below the dimension of {corpus.data}, {dim}")
    given = _given_model(options.init_model, corpus, exp_dir) if options.init_model else None
    own_iters = options.iterations + options.retrain_iters * options.prunes
    with training(exp_dir, [corpus], (options, given), jobs, run, realign, own_iters) as stage:
        states = stage.gather(Gmm.flat(corpus.num_pdfs, dim), "moments").gaussians()
        prior = StatePrior.estimate(states, pdf_groups(corpus.alignments.transitions))
        if options.means == "zero" or (given and given.zero_means):
            prior = prior.for_zero_means()

        def update(model: Bshmm, stats: BshmmStatistics, _: int) -> Bshmm:
            return update_bshmm(model, stats, prior, options.cov_smoothing)

        first = (lambda: given) if given else _start(stage, prior, basis_size, options)
        model = stage.train("BSHMM", first, update, options.iterations, realigns=True)
        if options.prunes:
            model = stage.train("pruned BSHMM", partial(_pruned, model, options), update, options.retrain_iters)
        stage.write_model(model)


def _given_model(path: Path, corpus: Corpus, exp_dir: Path) -> Bshmm:
    path = path / "final.mdl" if path.is_dir() else path
    check_not_an_input(exp_dir, [path.parent], "the directory of --init-model")
    model = load_model(path)
    if not (isinstance(model, MixtureModel) and isinstance(model.density, Bshmm)):
        raise InputError(f"{path}: is not a BSHMM, which --init-model needs")
    if not model.transitions.same_structure(corpus.alignments.transitions):
        raise InputError(f"{path}: has another tree than {corpus.ali_dir}")
    if model.dim != corpus.features.dim:
        raise InputError(f"{path}: has dimension {model.dim}, but {corpus.data} gives {corpus.features.dim}")
    recorded = (path.parent / "cmvn_opts").exists()
    if recorded and (difference := FeaturePipeline.from_dir(path.parent).difference(corpus.pipeline)):
        raise InputError(f"{path}: was trained in another feature space than that of {corpus.ali_dir}: {difference}")
    return model.density


def _start(stage: Training, prior: StatePrior, basis_size: int, options: BshmmOptions) -> partial[Bshmm]:
    """Trains the diagonal GMM, and returns what makes the first BSHMM of it."""
    zero_means = options.means == "zero"
    sizes = gmm_sizes = allocate(stage.pdf_counts, options.num_gauss or default_num_gauss(stage.frames))
    if options.num_gauss not in (None, sizes.sum()):
        log.warning("the pdfs and their frames call for %d components, not %d", sizes.sum(), options.num_gauss)
    if options.start == "kmeans":
        gmm_sizes = start.large_sizes(stage.pdf_counts, sizes, basis_size + (not zero_means))
    grow = partial(start.grow_gmm, prior=prior, sizes=gmm_sizes, seed=options.seed)
    gmm = stage.train("diagonal GMM", partial(start.single_gaussians, prior), grow, start.GMM_ITERS)
    if options.start == "kmeans":
        return partial(start.kmeans_start, gmm, sizes, prior.floor, zero_means, options.seed)
    gather = partial(stage.gather, name="scatters")
    return partial(start.eigen_start, gmm, gather, prior, basis_size, options.cov_smoothing, zero_means)


def _pruned(model: Bshmm, options: BshmmOptions) -> Bshmm:
    pruned = prune_bshmm(model, options.prune_share, options.prune_threshold)
    log.info("pruning keeps %d of the %d basis vectors", len(pruned.bases.vectors), len(model.bases.vectors))
    return pruned
