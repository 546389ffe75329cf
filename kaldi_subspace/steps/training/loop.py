"""The one training loop: jobs gather statistics, an update makes the next model, and every iteration is kept."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from tqdm import tqdm

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import check_not_an_input
from kaldi_subspace.io.objects import write_object
from kaldi_subspace.io.text import write_lines
from kaldi_subspace.models.base import Density, MixtureModel, Trainable
from kaldi_subspace.models.engine.selection import Selector
from kaldi_subspace.models.linalg import tile_map
from kaldi_subspace.steps.model_files import copy_file, save_model, start_model_dir
from kaldi_subspace.steps.options import NO_REALIGNMENT, JobOptions, RealignOptions, RunOptions
from kaldi_subspace.steps.running.jobs import Jobs
from kaldi_subspace.steps.running.log_files import logging_to_file
from kaldi_subspace.steps.running.threads import map_in_threads
from kaldi_subspace.steps.running.work_dir import WorkDir, fingerprint, locked
from kaldi_subspace.steps.training import frame_cache
from kaldi_subspace.steps.training.corpus import Corpus
from kaldi_subspace.steps.training.realignment import Realignment, open_alignments, write_alignments

log = logging.getLogger(__name__)

Model = TypeVar("Model", bound=Trainable)


class Training:
    """A stage is a sequence of phases. Its iterations are numbered on from one phase to the next."""

    def __init__(
        self,
        exp_dir: Path,
        corpora: list[Corpus],
        jobs: Jobs,
        work: WorkDir,
        options: RunOptions,
        realignment: Realignment | None = None,
    ) -> None:
        self.exp_dir = exp_dir
        self.corpora = corpora
        self.dim = corpora[0].features.dim
        self.objective = "log-likelihood"  # what the logs call the statistics' `loglike`
        self._jobs = jobs
        self._work = work
        self._options = options
        self._iteration = 0
        self._redoing = False
        self.history: list[tuple[str, float]] = []
        self._realignment = realignment
        self._first_own: int | None = None  # the iteration from which realignment counts

    @cached_property
    def tallies(self) -> list[frame_cache.Tally]:
        """Caches the frames, unless an earlier run with as many jobs did."""
        if "tallies" in self._work and (saved := self._work.load("tallies"))["jobs"] == self._jobs.count:
            tallies = saved["tallies"]
        else:
            self._work.discard("tallies")
            self._work.discard("selector")
            results = self._jobs.run(
                "frames", frame_cache.cache_frames, directory=self._work.path, corpora=self.corpora
            )
            tallies = [sum(parts[1:], parts[0]) for parts in zip(*results, strict=True)]
            self._work.save("tallies", {"jobs": self._jobs.count, "tallies": tallies})
        for corpus, tally in zip(self.corpora, tallies, strict=True):
            tally.report(corpus, self._options.max_skipped)
            if unseen := int((tally.pdf_counts == 0).sum()):
                log.info("%d of the %d pdfs of %s have no frames", unseen, corpus.num_pdfs, corpus.ali_dir)
        return tallies

    @property
    def pdf_counts(self) -> np.ndarray:
        """The frames of each pdf, over all the corpora."""
        return np.concatenate([tally.pdf_counts for tally in self.tallies])

    @property
    def frames(self) -> int:
        return int(self.pdf_counts.sum())

    def gather(self, model: Trainable, name: str, selector: Selector | None = None, stride: int = 1) -> Any:
        """The model's statistics over the corpora."""
        realigned = self.realigned_dir() is not None
        return self.summed(name, frame_cache.accumulate, selector, model=model, stride=stride, realigned=realigned)

    def summed(self, name: str, function: Callable[..., Any], selector: Selector | None, **arguments: Any) -> Any:
        """The sum of every `function(job, directory, selected, **arguments)`, which may read its cached frames."""
        if selector is not None:
            self._select(selector)
        parts = self._jobs.results(
            name, function, directory=self._work.path, selected=selector is not None, **arguments
        )
        total = next(parts)
        for part in parts:
            total += part
            del part  # before the next is read: statistics can be gigabytes
        return total

    def _select(self, selector: Selector) -> None:
        identity = fingerprint(selector)
        if "selector" not in self._work or self._work.load("selector") != identity:
            self._work.discard("selector")
            self._jobs.run("gselect", frame_cache.cache_selection, directory=self._work.path, selector=selector)
            self._work.save("selector", identity)

    def train(
        self,
        phase: str,
        start: Callable[[], Model],
        update: Callable[[Model, Any, int], Model],
        num_iters: int,
        selector: Callable[[Model], Selector | None] = lambda model: None,
        stride: int = 1,
        realigns: bool = False,
        gather: Callable[[Model, str], Any] | None = None,
    ) -> Model:
        """`num_iters` rounds of `update(model, statistics, round)`, from `start()` or from the last checkpoint.

        `selector` gives what picks each frame's components for a model, or None if it needs no selection.
        `realigns` marks the family's own phase. From there on, the newest alignments are used.
        `gather(model, name)` gives other statistics than those of the alignments.
        """
        if realigns and self._first_own is None:
            self._first_own = self._iteration
        first, last = self._iteration, self._iteration + num_iters
        model = self._resume(last) or start()
        previous = None
        bar = tqdm(desc=phase, initial=self._iteration - first, total=num_iters, unit="iter", leave=False, disable=None)
        with bar:
            while self._iteration < last:
                self._use_alignments(self._iteration, model)
                began, number = time.perf_counter(), self._iteration
                name = f"acc.{number}"
                stats = gather(model, name) if gather else self.gather(model, name, selector(model), stride)
                objective, size = stats.loglike / stats.frames, model.progress()
                with self._spare_cores():
                    model = update(model, stats, number - first)
                del stats
                self.history.append((phase, objective))
                self._iteration += 1
                self._work.save(f"{self._iteration}.checkpoint", (model, self.history))
                change = "" if previous is None else f" ({objective - previous:+.4f})"
                with tqdm.external_write_mode():
                    log.info(
                        "iteration %d, %s: %s %.4f per frame%s, %s, %.1f s",
                        *(number, phase, self.objective, objective, change, size, time.perf_counter() - began),
                    )
                previous = objective
                bar.update()
        self._use_alignments(last - 1)  # for `gather`, where every iteration came from a checkpoint
        return model

    @contextmanager
    def _spare_cores(self) -> Iterator[None]:
        """Local jobs wait while the model is updated, so the update may use their cores."""
        cores = self._jobs.local_cores
        token = tile_map.set(partial(map_in_threads, num_threads=cores) if cores > 1 else map)
        try:
            yield
        finally:
            tile_map.reset(token)

    def _use_alignments(self, iteration: int, aligner: Trainable | None = None) -> None:
        if self._realignment and self._first_own is not None:
            self._realignment.prepare(self._jobs, iteration - self._first_own, aligner)

    def realigned_dir(self, language: int = 0) -> Path | None:
        """Of the alignments in use, or None while those are the given ones."""
        return self._realignment.newest(language) if self._realignment else None

    def _resume(self, last: int) -> Any:
        """The newest model of the phase that ends at iteration `last`, or None."""
        first, stage = self._iteration, self._options.stage
        while not self._redoing and self._iteration < last and f"{self._iteration + 1}.checkpoint" in self._work:
            if self._iteration == stage:
                break
            self._iteration += 1
        if not self._redoing and self._iteration < last:
            self._redoing = True
            if stage is not None and stage > self._iteration:
                raise InputError(f"{self.exp_dir}: --stage is {stage}, but only {self._iteration} iterations are kept")
            if self._iteration:
                log.info("going on from iteration %d", self._iteration)
        if self._iteration == first:
            return None
        model, self.history = self._work.load(f"{self._iteration}.checkpoint")
        return model

    def prepare_model_dir(self, directory: Path, language: int = 0) -> None:
        """Everything but `final.mdl`, which is removed so that it never stands beside another model's files."""
        corpus = self.corpora[language]
        (directory / "final.mdl").unlink(missing_ok=True)
        start_model_dir(directory, corpus.ali_dir, corpus.pipeline)
        if not (corpus.ali_dir / "phones.txt").exists():
            copy_file(corpus.lang / "phones.txt", directory / "phones.txt")
        counts = self.tallies[language].pdf_counts
        if newest := self.realigned_dir(language):
            counts = write_alignments(corpus, open_alignments(newest), directory)
        write_object(directory / "final.occs", counts.astype(np.float32))

    def write_model(self, density: Density) -> None:
        self.prepare_model_dir(self.exp_dir)
        save_model(MixtureModel(self.corpora[0].alignments.transitions, density), self.exp_dir / "final.mdl")

    def finish(self) -> None:
        rows = [f"{number}\t{phase}\t{objective:.5f}" for number, (phase, objective) in enumerate(self.history)]
        write_lines(self.exp_dir / "log" / "objective.tsv", [f"iteration\tphase\t{self.objective}", *rows])
        used, skipped = sum(tally.used for tally in self.tallies), sum(tally.skipped for tally in self.tallies)
        if self._options.cleanup:
            self._work.remove()
        log.info("trained %s on %d utterances (%d frames); skipped %d", self.exp_dir, used, self.frames, skipped)


@contextmanager
def training(
    exp_dir: Path,
    corpora: list[Corpus],
    settings: Any,
    job_options: JobOptions,
    run_options: RunOptions,
    realign: RealignOptions = NO_REALIGNMENT,
    own_iters: int = 0,
) -> Iterator[Training]:
    """Check the corpora, and hold `exp_dir` for a stage. `settings` is all else that decides the model.

    `own_iters` is the number of iterations that `realign` may choose from.
    """
    for corpus in corpora:
        corpus.check()
        check_not_an_input(exp_dir, corpus.directories)
    inputs, files = [settings, corpora], [path for corpus in corpora for path in corpus.input_files()]
    realignment = Realignment(corpora, realign, own_iters, exp_dir / "work") if realign.realign_iters else None
    for graphs in realignment.graphs if realignment else ():
        inputs += [realign, graphs]
        files += graphs.input_files()
    identity = fingerprint(inputs, files)
    with ExitStack() as stack:
        stack.enter_context(locked(exp_dir))
        jobs = stack.enter_context(Jobs(job_options, exp_dir / "log"))
        stack.enter_context(logging_to_file(exp_dir / "log/train.log", "train"))
        afresh = run_options.stage is not None and run_options.stage <= 0
        run = Training(exp_dir, corpora, jobs, WorkDir(exp_dir / "work", identity, afresh), run_options, realignment)
        log.info("%d frames of dimension %d, %d pdfs", run.frames, run.dim, len(run.pdf_counts))
        yield run
        run.finish()
