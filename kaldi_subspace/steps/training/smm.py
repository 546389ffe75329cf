"""The cross-lingual stage: an SGMM for the target language, on a subspace made from the sources'."""

from functools import partial
from pathlib import Path

from kaldi_subspace.io.atomic import check_not_an_input
from kaldi_subspace.io.tokens import write_tokens
from kaldi_subspace.models.base import MixtureModel
from kaldi_subspace.models.options import UbmOptions, default_num_substates
from kaldi_subspace.models.sgmm.options import StateOptions
from kaldi_subspace.models.smm.options import SmmOptions
from kaldi_subspace.models.smm.update import initial_smm, on_components_of, update_smm
from kaldi_subspace.steps.model_files import save_model
from kaldi_subspace.steps.options import NO_REALIGNMENT, JobOptions, RealignOptions, RunOptions
from kaldi_subspace.steps.training.corpus import Corpus
from kaldi_subspace.steps.training.loop import training
from kaldi_subspace.steps.training.sgmm import pdf_groups, tree_groups
from kaldi_subspace.steps.training.sgmm_sources import read_sources
from kaldi_subspace.steps.training.ubm import aligned_gmms, fit_ubm


def train_smm(
    corpus: Corpus,
    exp_dir: Path,
    options: SmmOptions,
    states: StateOptions,
    jobs: JobOptions,
    run: RunOptions,
    realign: RealignOptions = NO_REALIGNMENT,
) -> None:
    sources, groups, gmms = read_sources(options.sources, corpus), tree_groups(corpus), aligned_gmms([corpus])
    check_not_an_input(exp_dir, options.sources, "a source")
    with training(exp_dir, [corpus], (options, states, sources, groups), jobs, run, realign, states.num_iters) as stage:
        num_substates = states.num_substates or default_num_substates(stage.frames)
        if options.map_tau and options.own_ubm:
            own = fit_ubm(stage, gmms, len(sources[0].ubm), UbmOptions())
            sources = [on_components_of(own, source) for source in sources]
        model = stage.train(
            "SMM",
            lambda: initial_smm(
                sources, pdf_groups(stage, [groups], states.pdfs_per_group), corpus.pdf_classes, options
            ),
            partial(update_smm, sources=sources, options=options, states=states, num_substates=num_substates),
            states.num_iters,
            lambda _: sources[0].ubm.gaussian_selector,
            realigns=True,
        )
        stage.prepare_model_dir(exp_dir)
        with write_tokens(exp_dir / "mixing_weights") as writer:
            model.mixing.write(writer)
        save_model(MixtureModel(corpus.alignments.transitions, model), exp_dir / "final.mdl")
