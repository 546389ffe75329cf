"""Fitting every senone's subspace in one pass over a teacher's posteriors."""

import itertools
import logging
from collections.abc import Callable
from contextlib import closing
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array

from kaldi_subspace.enhance.options import SubspaceOptions, WorkOptions
from kaldi_subspace.enhance.posteriors import Posteriors
from kaldi_subspace.enhance.sampling import EvenSampler
from kaldi_subspace.enhance.subspaces import LinearSubspace, SparseSubspace, Subspace
from kaldi_subspace.enhance.targets import subspace_input
from kaldi_subspace.errors import InputError
from kaldi_subspace.sparse import spams_solver
from kaldi_subspace.sparse.arrays import Rows
from kaldi_subspace.steps.running.threads import map_in_threads
from kaldi_subspace.steps.targets.spill import SpillingGroups
from kaldi_subspace.steps.targets.subspace_files import SubspaceWriter, write_subspaces
from kaldi_subspace.steps.targets.teacher_outputs import PdfCount, read_aligned

log = logging.getLogger(__name__)

_COPIES = 3  # fitting a senone takes about this many times the memory of its dense sample


class SenoneSamples:
    """An even sample of each senone's frames: whole rows for PCA, and non-zero entries for dictionaries.

    With `width`, the frames are not posteriors but whole rows of that width, and come through `add_rows`.
    """

    def __init__(
        self, num_pdfs: int, options: SubspaceOptions, buffer_bytes: int, temp_dir: Path, width: int | None = None
    ) -> None:
        self.width, self.options = width or num_pdfs, options
        self._dense = options.method == "pca" or width is not None
        fields: list = [("values", "f4", (self.width,))] if self._dense else [("values", "f4"), ("column", "i4")]
        buffer_bytes //= 1 if self._dense else 16  # sparse frames are small, and would gain nothing from more
        self.store = SpillingGroups(np.dtype([("ordinal", "i8"), *fields]), num_pdfs, buffer_bytes, temp_dir)
        self.sampler = EvenSampler(num_pdfs, options.max_frames)
        self.frames = self.correct = 0

    def add(self, posteriors: Posteriors, pdfs: np.ndarray) -> None:
        correct = posteriors.probabilities.argmax(axis=1) == pdfs
        self.frames += len(pdfs)
        self.correct += int(correct.sum())
        eligible = np.flatnonzero(correct | (not self.options.correct_only))
        kept, ordinals = self.sampler.offer(pdfs[eligible])
        rows, labels = subspace_input(posteriors[eligible[kept]], self.options), pdfs[eligible[kept]]
        if isinstance(rows, np.ndarray):
            self.store.add(labels, ordinal=ordinals, values=rows)
        else:
            sizes = np.diff(rows.indptr)
            self.store.add(labels.repeat(sizes), ordinal=ordinals.repeat(sizes), values=rows.data, column=rows.indices)

    def add_rows(self, rows: np.ndarray, pdfs: np.ndarray) -> None:
        kept, ordinals = self.sampler.offer(pdfs)
        self.store.add(pdfs[kept], ordinal=ordinals, values=rows[kept])

    def rows(self, pdf: int) -> Rows:
        sample = self.sampler.sample(pdf)
        shape = len(sample), self.width
        matrix = np.empty(shape if self._dense else 0, np.float32)
        entries = [(np.zeros(0, np.float32), np.zeros(0, np.int32), np.zeros(0, np.int32))]
        for records in self.store.read(pdf):
            places = np.minimum(np.searchsorted(sample, records["ordinal"]), len(sample) - 1).astype(np.int32)
            chosen = sample[places] == records["ordinal"]
            if self._dense:
                matrix[places[chosen]] = records["values"] if chosen.all() else records["values"][chosen]
            else:
                entries.append((records["values"][chosen], places[chosen], records["column"][chosen]))
        if self._dense:
            return matrix
        values, places, columns = map(np.concatenate, zip(*entries, strict=True))
        return csr_array((values, (places, columns)), shape=shape)


def fit_subspaces(
    posteriors_rspecifier: str,
    alignment: str,
    subspaces_out: Path,
    options: SubspaceOptions,
    work: WorkOptions,
    num_pdfs: int | None = None,
    temp_dir: Path | None = None,
) -> None:
    """A quarter of the memory buffers frames on their way to disk, and the rest bounds the senones fitted at once."""
    spams_solver.is_chosen(work.solver)
    check_temp_dir(temp_dir)
    budget = work.memory * 10**6
    stream = read_aligned(posteriors_rspecifier, alignment, PdfCount(num_pdfs), options.temperature, work.max_skipped)
    with write_subspaces(subspaces_out) as writer:
        first = next(stream)
        num_pdfs = first[1].probabilities.shape[1]
        samples = SenoneSamples(num_pdfs, options, budget // 4, temp_dir or subspaces_out.parent)
        with closing(samples.store):
            for _, posteriors, pdfs in itertools.chain([first], stream):
                samples.add(posteriors, pdfs)
            samples.store.finish()
            _report_pass(samples, posteriors_rspecifier, alignment)

            def fit(pdf: int) -> Subspace:
                rows = samples.rows(pdf)
                if isinstance(rows, np.ndarray):
                    return LinearSubspace.fit(rows, options)
                return SparseSubspace.fit(rows, options, work.solver, seed=pdf)

            writer.write_header(num_pdfs, options)
            fit_senones(samples, fit, writer, work)


def check_temp_dir(temp_dir: Path | None) -> None:
    if temp_dir and not temp_dir.is_dir():
        raise InputError(f"{temp_dir}: no such directory, for --temp-dir")


def fit_senones(
    samples: SenoneSamples, fit: Callable[[int], Subspace | None], writer: SubspaceWriter, work: WorkOptions
) -> None:
    """Writes `fit(pdf)` for each senone that has frames."""
    frames = np.minimum(samples.sampler.counts, samples.options.max_frames)
    threads = _threads_within(work.memory * 10**6 * 3 // 4, _COPIES * 4 * samples.width * int(frames.max()), work.nj)
    seen, sizes = np.flatnonzero(frames).tolist(), []
    for pdf, subspace in zip(seen, map_in_threads(fit, seen, threads), strict=True):
        if subspace is not None:
            writer.write(pdf, subspace)
            sizes.append(subspace.size)
            if len(sizes) % 500 == 0:
                log.info("fitted %d of %d senones", len(sizes), len(seen))
    unit = "components" if samples.options.method == "pca" else "atoms"
    log.info(
        f"fitted {len(sizes)} of {len(frames)} senones on {frames.sum()} frames, "
        f"with {np.mean(sizes or 0):.1f} {unit} on average and {max(sizes, default=0)} at most"
    )


def _report_pass(samples: SenoneSamples, rspecifier: str, alignment: str) -> None:
    accuracy = samples.correct / samples.frames
    log.info(
        f"read {samples.frames} frames, of which the teacher classifies {accuracy:.1%} correctly; "
        f"spilled {-(-samples.store.spilled_bytes // 10**6)} MB"
    )
    if not samples.sampler.counts.any():
        raise InputError(f"{rspecifier}: no frame's likeliest pdf is the one in {alignment}: are they from one tree?")
    if accuracy < 0.05:
        log.warning("the teacher hardly ever agrees with %s: are those pdf-ids of the teacher's tree?", alignment)


def _threads_within(budget: int, each: int, wanted: int) -> int:
    if each > budget:
        log.warning("the largest senone needs %d MB, over what --memory leaves: lower --max-frames", -(-each // 10**6))
    threads = max(min(wanted, budget // each), 1)
    if threads < wanted:
        log.info("fitting %d senones at once, not %d, to stay within --memory", threads, wanted)
    return threads
