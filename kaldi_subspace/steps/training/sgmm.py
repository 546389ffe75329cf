"""The SGMM stage, for one language or for several that share one subspace."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import check_not_an_input
from kaldi_subspace.io.tables import read_table, write_table
from kaldi_subspace.io.tokens import read_tokens
from kaldi_subspace.models.base import MixtureModel
from kaldi_subspace.models.engine.substates import group_similar
from kaldi_subspace.models.gmm import Gmm
from kaldi_subspace.models.linalg import offsets_of, variance_floor
from kaldi_subspace.models.options import UbmOptions, default_num_substates
from kaldi_subspace.models.sgmm.model import Sgmm
from kaldi_subspace.models.sgmm.options import SgmmOptions, StateOptions, default_phn_dim
from kaldi_subspace.models.sgmm.update import (
    initial_loadings,
    initial_sgmm,
    iterations_to_grow,
    update_alignment_model,
    update_sgmm,
)
from kaldi_subspace.steps.model_files import first_token, load_density, save_model
from kaldi_subspace.steps.options import NO_REALIGNMENT, JobOptions, RealignOptions, RunOptions
from kaldi_subspace.steps.training.corpus import Corpus
from kaldi_subspace.steps.training.loop import Training, training
from kaldi_subspace.steps.training.sgmm_sources import write_start
from kaldi_subspace.steps.training.ubm import aligned_gmms, fit_ubm, given_ubm

_ALIGNMENT_MODEL_ITERS = 3


def tree_groups(corpus: Corpus) -> np.ndarray | None:
    """The pdfs that share substates by the alignments' tree, if it has two levels."""
    model, table = corpus.ali_dir / "final.mdl", corpus.ali_dir / "pdf2group.map"
    if first_token(model) == "<SGMM>" and isinstance(density := load_density(model), Sgmm):
        groups = density.substates.pdf_groups
    elif table.exists():
        with read_tokens(table) as reader:
            groups = reader.int_vector()
        if len(groups) != corpus.num_pdfs:
            raise InputError(f"{table}: maps {len(groups)} pdfs, but {model} has {corpus.num_pdfs}")
    else:
        return None
    groups = np.unique(groups, return_inverse=True)[1].astype(np.int32)
    return groups if groups.max() + 1 < len(groups) else None


def pdf_groups(stage: Training, given: list[np.ndarray | None], largest: int) -> np.ndarray:
    """Over all the languages: the tree's groups, or else groups of similar pdfs of one phone state."""
    states = stage.gather(Gmm.flat(len(stage.pdf_counts), stage.dim), "moments").gaussians()
    scales = np.sqrt(variance_floor(np.average(states.variances, axis=0, weights=states.weights)))
    means = np.split(states.means / scales, np.cumsum([corpus.num_pdfs for corpus in stage.corpora]))
    return _joined(
        [
            group_similar(own, corpus.pdf_classes, largest) if groups is None else groups
            for corpus, groups, own in zip(stage.corpora, given, means, strict=False)
        ]
    )


def _joined(numberings: list[np.ndarray]) -> np.ndarray:
    """Each language's numbers go on from the last one's."""
    starts = offsets_of(np.array([numbers.max() + 1 for numbers in numberings]))
    return np.concatenate([numbers + start for numbers, start in zip(numberings, starts, strict=False)])


def train_sgmm(
    corpora: list[Corpus],
    exp_dir: Path,
    ubm_path: Path | None,
    options: SgmmOptions,
    states: StateOptions,
    jobs: JobOptions,
    run: RunOptions,
    realign: RealignOptions = NO_REALIGNMENT,
) -> None:
    gmms, given = aligned_gmms(corpora), given_ubm(ubm_path, corpora[0], options.num_gauss)
    groups = [tree_groups(corpus) for corpus in corpora]
    if options.spk_dim > (dim := corpora[0].features.dim):
        raise InputError(f"--spk-dim is {options.spk_dim}, above the feature dimension of {corpora[0].data}, {dim}")
    if options.spk_dim and states.num_iters < 6:
        raise InputError(f"--num-iters is {states.num_iters}, but a speaker subspace needs at least 6")
    if options.phn_dim and states.num_iters < (needed := iterations_to_grow(options.phn_dim, dim)):
        raise InputError(
            f"--num-iters is {states.num_iters}, but growing to --phn-dim {options.phn_dim} needs {needed}"
        )
    for language in range(len(corpora)) if len(corpora) > 1 else ():
        check_not_an_input(exp_dir / str(language + 1), [path for corpus in corpora for path in corpus.directories])
    with training(exp_dir, corpora, (options, states, given, groups), jobs, run, realign, states.num_iters) as stage:
        ubm = given or fit_ubm(stage, gmms, options.num_gauss, UbmOptions())
        phn_dim = options.phn_dim or default_phn_dim(stage.frames, stage.dim)
        update = partial(
            update_sgmm,
            options=options,
            states=states,
            phn_dim=phn_dim,
            num_substates=states.num_substates or default_num_substates(stage.frames),
            num_speakers=sum(len(corpus.speakers) for corpus in corpora),
        )
        classes = _joined([corpus.pdf_classes for corpus in corpora])
        model = stage.train(
            "SGMM",
            lambda: initial_sgmm(ubm, pdf_groups(stage, groups, states.pdfs_per_group), classes, phn_dim, options),
            update,
            states.num_iters,
            lambda _: ubm.gaussian_selector,
            realigns=True,
        )
        alignment_model = None
        if model.speaker_dim:
            alignment_model = stage.train(
                "alignment model",
                lambda: replace(model, speaker_vectors=np.zeros((0, 0))),
                lambda current, stats, _: update_alignment_model(current, stats, options, states),
                _ALIGNMENT_MODEL_ITERS,
                lambda _: ubm.gaussian_selector,
            )
        for language in range(len(corpora)) if len(corpora) > 1 else ():
            _write_language(stage, exp_dir / str(language + 1), language, model, alignment_model)
        _write_language(stage, exp_dir, 0, model, alignment_model)


def _write_language(stage: Training, directory: Path, language: int, model: Sgmm, alignment_model: Sgmm | None) -> None:
    corpus, earlier = stage.corpora[language], stage.corpora[:language]
    first_pdf, first_speaker = sum(c.num_pdfs for c in earlier), sum(len(c.speakers) for c in earlier)

    def save(joint: Sgmm, name: str) -> None:
        own = replace(joint, substates=joint.substates.of_pdfs(slice(first_pdf, first_pdf + corpus.num_pdfs)))
        save_model(MixtureModel(corpus.alignments.transitions, own), directory / name)

    stage.prepare_model_dir(directory, language)
    write_start(directory, initial_loadings(model.ubm, model.loadings.shape[2]))
    if alignment_model is not None:
        vectors = model.speaker_vectors[first_speaker:].astype(np.float32)
        _write_speaker_vectors(directory, corpus, dict(zip(corpus.speakers, vectors, strict=False)))
        save(alignment_model, "final.alimdl")
    save(model, "final.mdl")


def _write_speaker_vectors(directory: Path, corpus: Corpus, vectors: dict[str, np.ndarray]) -> None:
    """`vecs.JOB` holds the speakers of `ali.JOB.gz`, as Kaldi's scripts expect."""
    utt2spk = corpus.features.data.utt2spk
    for job, archive in enumerate(corpus.alignments.archives, 1):
        speakers = dict.fromkeys(utt2spk[utt] for utt, _ in read_table(archive, "int-vector") if utt in utt2spk)
        with write_table(directory / f"vecs.{job}", "vector") as writer:
            for speaker in speakers:
                writer[speaker] = vectors[speaker]
