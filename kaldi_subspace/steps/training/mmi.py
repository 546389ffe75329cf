"""The MMI stage, for every family: the one training loop, on statistics from denominator lattices."""

import logging
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import check_not_an_input
from kaldi_subspace.models.base import Density, MixtureModel
from kaldi_subspace.models.discriminative.mmi import Mmi, MmiStatistics
from kaldi_subspace.models.discriminative.options import MmiOptions
from kaldi_subspace.models.discriminative.update import UPDATES, update_mmi
from kaldi_subspace.models.sgmm.model import Sgmm
from kaldi_subspace.steps.aligning.lang import read_numbers
from kaldi_subspace.steps.archives import job_archives
from kaldi_subspace.steps.denlats import report_skipped
from kaldi_subspace.steps.model_files import (
    FAMILY_FILES,
    copy_file,
    first_token,
    load_density,
    read_speaker_vectors,
    save_model,
)
from kaldi_subspace.steps.options import JobOptions, RealignOptions, RunOptions
from kaldi_subspace.steps.running.work_dir import fingerprint
from kaldi_subspace.steps.training import lattice_cache
from kaldi_subspace.steps.training.corpus import Corpus
from kaldi_subspace.steps.training.loop import training

log = logging.getLogger(__name__)

_OTHER_TRAINERS = {"<DIMENSION>": "a GMM: use Kaldi's steps/train_mmi.sh", "<TorchNnet>": "a network: use train-smbr"}
_MANY_UNMATCHED = 0.2


def train_mmi(
    corpus: Corpus,
    denlat_dir: Path,
    exp_dir: Path,
    options: MmiOptions,
    jobs: JobOptions,
    run: RunOptions,
    realign: RealignOptions,
) -> None:
    check_not_an_input(exp_dir, [denlat_dir])
    first, silence = _starting_model(corpus), read_numbers(corpus.lang / "phones/silence.csl")
    companions = [path for name in ("vecs.*", "final.alimdl", *FAMILY_FILES) for path in corpus.ali_dir.glob(name)]
    settings = fingerprint((options, silence), [*job_archives(denlat_dir, "lat"), *sorted(companions)])
    with training(exp_dir, [corpus], settings, jobs, run, realign, options.num_iters) as stage:
        stage.objective = "MMI objective"

        def save(model: Density, name: int) -> Density:
            save_model(MixtureModel(corpus.alignments.transitions, model), exp_dir / f"{name}.mdl")
            return model

        @cache
        def cache_lattices(realigned_dir: Path | None) -> None:
            inputs = {"corpus": corpus, "denlat_dir": denlat_dir, "silence": silence, "options": options}
            tally = stage.summed(
                "lattices", lattice_cache.cache_lattices, first.selector, realigned_dir=realigned_dir, **inputs
            )
            report_skipped(denlat_dir, tally.skipped, tally.used, run.max_skipped)
            log.info("%d utterances have a lattice; skipped %d", tally.used, len(tally.skipped))

        def prepare_model_dir() -> None:
            stage.prepare_model_dir(exp_dir)
            for path in companions:
                copy_file(path, exp_dir / path.name)

        def start() -> Density:
            cache_lattices(None)  # so that refused lattices leave an earlier model whole
            for stale in ("final.mdl", "[0-9]*.mdl"):
                for path in exp_dir.glob(stale):
                    path.unlink()
            prepare_model_dir()
            return save(first, 0)

        def gather(model: Density, name: str, how: MmiOptions = options) -> MmiStatistics:
            cache_lattices(stage.realigned_dir())
            return stage.summed(name, lattice_cache.accumulate, None, criterion=Mmi(model, how))

        def update(model: Density, stats: MmiStatistics, iteration: int) -> Density:
            if iteration == 0:
                _report_unmatched(stats, denlat_dir, options)
            return save(update_mmi(model, first, stats, options), iteration + 1)

        last = stage.train("MMI", start, update, options.num_iters, realigns=True, gather=gather)
        stats = gather(
            last, f"acc.{options.num_iters}", replace(options, cancel=True, min_post=1)
        )  # the objective alone
        stage.history.append(("MMI", stats.loglike / stats.frames))
        objectives = [objective for _, objective in stage.history]
        chosen = _usable_iteration(objectives, max(realign.realign_iters, default=0), exp_dir)
        if stage.realigned_dir():
            prepare_model_dir()
        copy_file(exp_dir / f"{chosen}.mdl", exp_dir / "final.mdl")


def _starting_model(corpus: Corpus) -> Density:
    """The one that made the alignments, with its training speakers' vectors."""
    path = corpus.ali_dir / "final.mdl"
    if other := _OTHER_TRAINERS.get(first_token(path) or ""):
        raise InputError(f"{path}: is {other}, or name the directory of an MFA, SGMM, SMM, PLDA or BSHMM")
    model = load_density(path)
    if type(model) not in UPDATES:
        raise InputError(f"{path}: its family, {model.describe()['family']}, has no MMI update")
    if model.dim != corpus.features.dim:
        raise InputError(
            f"{corpus.data}: gives features of dimension {corpus.features.dim}, but {path} has {model.dim}"
        )
    if not (isinstance(model, Sgmm) and model.speaker_dim):
        return model
    vectors = read_speaker_vectors(corpus.ali_dir, model.speaker_dim)
    if missing := [speaker for speaker in corpus.speakers if speaker not in vectors]:
        log.warning(
            "%s: no vecs.JOB holds %d speakers, such as %s; they get zeros", corpus.ali_dir, len(missing), missing[0]
        )
    zeros = np.zeros(model.speaker_dim)
    return replace(model, speaker_vectors=np.array([vectors.get(each, zeros) for each in corpus.speakers], np.float64))


def _usable_iteration(objectives: list[float], first: int, exp_dir: Path) -> int:
    """The last, unless it has lost a tenth of the best one's gain. Those before `first` had other alignments."""
    best, last = first + int(np.argmax(objectives[first:])), len(objectives) - 1
    if objectives[best] - objectives[last] <= 0.1 * (objectives[best] - objectives[first]):
        since = " after the last realignment" if first else ""
        log.info("the MMI objective went from %.4f to %.4f per frame%s", objectives[first], objectives[last], since)
        return last
    log.warning(
        "%s: the MMI objective fell from %.4f at %d.mdl to %.4f at %d.mdl, so final.mdl is %d.mdl; raise --ebw-e",
        *(exp_dir, objectives[best], best, objectives[last], last, best),
    )
    return best


def _report_unmatched(stats: MmiStatistics, denlat_dir: Path, options: MmiOptions) -> None:
    share = stats.unmatched / stats.frames
    fate = "are dropped" if options.drop_frames else "are kept (see --drop-frames)"
    level = logging.WARNING if share > _MANY_UNMATCHED else logging.INFO
    log.log(
        level,
        "%s: the aligned pdf is not in the lattice on %.1f%% of the frames, which %s",
        denlat_dir,
        100 * share,
        fate,
    )
