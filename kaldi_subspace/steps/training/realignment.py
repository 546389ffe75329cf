"""Realignment during training. The cached frames stay as they are, and take their pdfs from the newest alignments."""

import logging
import shutil
from collections import ChainMap
from collections.abc import Mapping
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.tables import open_table, read_table, write_table
from kaldi_subspace.models.base import Density, MixtureModel
from kaldi_subspace.models.sgmm.model import Sgmm
from kaldi_subspace.steps.aligning.aligner import Aligner, Outcome, graphs_with_features
from kaldi_subspace.steps.aligning.options import ViterbiOptions
from kaldi_subspace.steps.aligning.training_graphs import TrainingGraphs
from kaldi_subspace.steps.archives import job_archives
from kaldi_subspace.steps.options import RealignOptions
from kaldi_subspace.steps.running.jobs import Job, Jobs
from kaldi_subspace.steps.training import frame_cache
from kaldi_subspace.steps.training.corpus import Corpus

log = logging.getLogger(__name__)


class Realignment:
    """Iterations are counted from the first of the family's own. An utterance that fails keeps its given alignment."""

    def __init__(self, corpora: list[Corpus], options: RealignOptions, num_iters: int, work_dir: Path) -> None:
        self._viterbi = checked_search(options, num_iters, "iterations")
        self.graphs = [TrainingGraphs.choose(c.features.data, c.lang, c.ali_dir, c.ali_dir) for c in corpora]
        self._corpora, self._iters, self._work_dir = corpora, options.realign_iters, work_dir
        self._has_graphs = False
        self._in_use = 0  # the iteration whose alignments label the cached frames

    def prepare(self, jobs: Jobs, iteration: int, model: Any = None) -> None:
        """Realign with `model` if this iteration asks for it, and give the cached frames the newest pdfs."""
        if model is not None and iteration in self._iters:
            self._realign(jobs, iteration, model)
        if (latest := max((number for number in self._iters if number <= iteration), default=0)) != self._in_use:
            homes = [self._home(latest, language) for language in range(len(self._corpora))]
            changed = jobs.run("relabel", relabel, directory=self._work_dir, corpora=self._corpora, homes=homes)
            log.info("%.1f%% of the frames have another pdf than they were given", 100 * np.divide(*np.sum(changed, 0)))
            self._in_use = latest

    def newest(self, language: int) -> Path | None:
        """The directory of the alignments in use, or None while those are the given ones."""
        return self._home(self._in_use, language) if self._in_use else None

    def _home(self, iteration: int, language: int) -> Path:
        return self._work_dir / f"realigned.{iteration}" / str(language)

    def _realign(self, jobs: Jobs, iteration: int, model: Density) -> None:
        draft = self._work_dir / "realigning"
        shutil.rmtree(draft, ignore_errors=True)
        for language, graphs in enumerate(self.graphs):
            (draft / str(language)).mkdir(parents=True)
            if not self._has_graphs:
                log.info("realigning %s", graphs)
            first, *rest = jobs.run(
                f"align.{iteration}" + f".{language + 1}" * (len(self.graphs) > 1),
                realign,
                directory=self._work_dir,
                corpora=self._corpora,
                language=language,
                graphs=graphs,
                density=model,
                options=self._viterbi,
                has_graphs=self._has_graphs,
            )
            report_outcome(sum(rest, first))
        self._has_graphs, home = True, self._home(iteration, 0).parent
        shutil.rmtree(home, ignore_errors=True)
        draft.rename(home)


def checked_search(options: RealignOptions, count: int, rounds: str) -> ViterbiOptions:
    """For a training of `count` `rounds`. Some training has to follow each realignment."""
    if outside := [number for number in options.realign_iters if not 0 < number < count]:
        allowed = f"{count} {rounds} allow only 1 to {count - 1}" if count > 1 else f"that needs at least 2 {rounds}"
        raise InputError(f"--realign-iters has {outside[0]}, but {allowed}")
    return ViterbiOptions(options.realign_acwt, options.realign_beam, 4 * options.realign_beam)


def report_outcome(outcome: Outcome) -> None:
    for utt, cause in outcome.failed:
        log.warning("%s keeps its given alignment: %s", utt, cause)
    log.info("realigned %s", outcome)


def write_alignments(corpus: Corpus, newest: Mapping[str, np.ndarray], directory: Path) -> np.ndarray:
    """The given alignments in their own division, each replaced by its `newest`. Returns each pdf's frames."""
    given, counts = corpus.alignments, np.zeros(corpus.num_pdfs, np.int64)
    for archive in given.archives:
        with write_table(directory / archive.name, "int-vector") as writer:
            for utt, old in read_table(archive, "int-vector"):
                writer[utt] = alignment = newest.get(utt, old)
                if utt in corpus.features.data.feats:
                    np.add.at(counts, given.transitions.pdf_of[alignment], 1)
    return counts


def open_alignments(directory: Path) -> ChainMap[str, np.ndarray]:
    tables: list[Any] = [open_table(archive, "int-vector") for archive in job_archives(directory, "ali")]
    return ChainMap(*tables)


def realign(
    job: Job,
    directory: Path,
    corpora: list[Corpus],
    language: int,
    graphs: TrainingGraphs,
    density: Density,
    options: ViterbiOptions,
    has_graphs: bool,
) -> Outcome:
    """Pdfs and speakers are numbered on from one corpus to the next."""
    corpus, earlier, archive = corpora[language], corpora[:language], directory / f"fsts.{language}.{job.number}.gz"
    transitions, first_pdf = corpus.alignments.transitions, sum(other.num_pdfs for other in earlier)
    numbers = {speaker: n for n, speaker in enumerate(corpus.speakers, sum(len(other.speakers) for other in earlier))}
    aligner = Aligner(transitions, corpus.lang, options, str(graphs))
    if not has_graphs:
        utts = list(frame_cache.cached_utterances(job, directory)[language])
        log_path = directory.parent / f"log/compile_graphs.{job.number}.log"
        aligner.outcome.failed += graphs.write(utts, archive, log_path).items()
    utt2spk, utterances = corpus.features.data.utt2spk, graphs_with_features(archive, corpus.features)
    with write_table(directory / f"realigning/{language}/ali.{job.number}.gz", "int-vector") as writer:
        for speaker, own in groupby(utterances, lambda entry: utt2spk[entry[0]]):
            model = MixtureModel(transitions, density)
            if isinstance(density, Sgmm) and len(density.speaker_vectors):
                model = MixtureModel(transitions, density.for_speaker(density.speaker_vectors[numbers[speaker]]))
            for utt, graph, feats in own:
                loglikes = model.loglikes(feats)[:, first_pdf : first_pdf + corpus.num_pdfs]
                if (alignment := aligner.align(utt, graph, loglikes)) is not None:
                    writer[utt] = alignment
    return aligner.outcome


def relabel(job: Job, directory: Path, corpora: list[Corpus], homes: list[Path]) -> tuple[int, int]:
    """Returns the frames whose pdf has changed, and all the frames."""
    pdfs, first_pdf = [np.zeros(0, np.int32)], 0
    for corpus, home, lengths in zip(corpora, homes, frame_cache.cached_utterances(job, directory), strict=True):
        alignments, pdf_of = open_alignments(home), corpus.alignments.transitions.pdf_of + first_pdf
        pdfs += [pdf_of[alignments[utt]] if utt in alignments else np.full(n, -1) for utt, n in lengths.items()]
        first_pdf += corpus.num_pdfs
    return frame_cache.replace_pdfs(job, directory, np.concatenate(pdfs)), sum(map(len, pdfs))
