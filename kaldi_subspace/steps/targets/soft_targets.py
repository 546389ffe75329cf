"""Writing a student's targets: enhanced by senone subspaces, or the teacher's own."""

import logging
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array, vstack

from kaldi_subspace.enhance.options import TargetOptions, WorkOptions
from kaldi_subspace.enhance.sampling import group_by_label
from kaldi_subspace.enhance.subspaces import Subspace
from kaldi_subspace.enhance.targets import TargetSummary, enhance_frames, round_targets, subspace_input
from kaldi_subspace.errors import InputError
from kaldi_subspace.io.objects import write_object
from kaldi_subspace.sparse import spams_solver
from kaldi_subspace.sparse.arrays import Rows
from kaldi_subspace.steps.running.threads import map_in_threads
from kaldi_subspace.steps.targets.sorted_tables import write_with_sorted_scp
from kaldi_subspace.steps.targets.subspace_files import SubspaceFile
from kaldi_subspace.steps.targets.teacher_outputs import PdfCount, read_aligned, read_posteriors

log = logging.getLogger(__name__)

_BATCH_FRAMES = 50000  # larger batches would take more memory and save little time
_BLOCK_ENTRIES = 2**21  # frames x pdfs projected at a time

_Utterance = tuple[str, Rows, np.ndarray]  # key, the subspaces' input [T, num_pdfs], pdf-ids [T]


def make_soft_targets(
    subspaces: Path,
    posteriors_rspecifier: str,
    alignment: str,
    wspecifier: str,
    options: TargetOptions,
    work: WorkOptions,
) -> TargetSummary:
    """Utterances are gathered into batches, so that each senone's frames are projected many at a time."""
    spams_solver.is_chosen(work.solver)
    budget = work.memory * 10**6
    with SubspaceFile(subspaces, cache_bytes=budget // 20) as senones:
        senones.check_of_posteriors()
        fit = senones.options
        if options.temperature not in (None, fit.temperature):
            raise InputError(
                f"{subspaces}: fitted at --temperature={fit.temperature:g}, so they do not describe "
                f"posteriors at --temperature={options.temperature:g}"
            )
        num_pdfs = PdfCount()
        num_pdfs.agree(senones.num_pdfs, subspaces)
        stream = read_aligned(posteriors_rspecifier, alignment, num_pdfs, fit.temperature, work.max_skipped)
        utterances = ((key, subspace_input(posteriors, fit), pdfs) for key, posteriors, pdfs in stream)
        target_bytes = 8 * min(senones.num_pdfs, 2 * 10**options.precision)  # the most that a frame's target takes
        summary = TargetSummary()

        def targets() -> Iterator[tuple[str, csr_array]]:
            for batch in _batches(utterances, budget // 6, target_bytes):
                yield from _enhance_batch(batch, senones, options.precision, work, summary)

        _write_targets(targets(), wspecifier, options, summary)
    if summary.hard_frames:
        log.info("%d frames kept a hard target, having no subspace or an all-zero code", summary.hard_frames)
    return summary


def make_plain_targets(
    posteriors_rspecifier: str, wspecifier: str, options: TargetOptions, num_pdfs: int | None = None
) -> TargetSummary:
    summary = TargetSummary()

    def targets() -> Iterator[tuple[str, csr_array]]:
        for key, posteriors in read_posteriors(posteriors_rspecifier, PdfCount(num_pdfs), options.temperature or 1.0):
            rounded, lost = round_targets(posteriors.probabilities, options.precision)
            summary.rounded_away += lost
            yield key, rounded

    _write_targets(targets(), wspecifier, options, summary)
    return summary


def _batches(utterances: Iterable[_Utterance], limit: int, target_bytes: int) -> Iterator[list[_Utterance]]:
    batch, size, frames = [], 0, 0
    for utterance in utterances:
        _, rows, pdfs = utterance
        batch.append(utterance)
        size += (rows.nbytes if isinstance(rows, np.ndarray) else 8 * rows.nnz) + target_bytes * len(pdfs)
        frames += len(pdfs)
        if size >= limit or frames >= _BATCH_FRAMES:
            yield batch
            batch, size, frames = [], 0, 0
    if batch:
        yield batch


def _enhance_batch(
    batch: list[_Utterance], senones: SubspaceFile, precision: int, work: WorkOptions, summary: TargetSummary
) -> Iterator[tuple[str, csr_array]]:
    """Empties `batch`, to free its memory."""
    keys, parts, alignments = zip(*batch, strict=True)
    rows = np.concatenate(parts) if isinstance(parts[0], np.ndarray) else vstack(parts, format="csr")
    del parts, batch[:]
    step = max(_BLOCK_ENTRIES // senones.num_pdfs, 1)
    groups = list(group_by_label(np.concatenate(alignments)))

    def blocks() -> Iterator[tuple[int, Subspace | None, np.ndarray]]:
        for pdf, frames in groups:
            subspace = senones.get(pdf)
            for start in range(0, len(frames), step):
                yield pdf, subspace, frames[start : start + step]

    def enhance(block: tuple[int, Subspace | None, np.ndarray]) -> tuple[csr_array, float, int]:
        pdf, subspace, frames = block
        distributions, hard = enhance_frames(rows[frames], pdf, subspace, senones.options, work.solver)
        return *round_targets(distributions, precision), hard

    rounded, lost, hard = zip(*map_in_threads(enhance, blocks(), work.nj), strict=True)
    summary.rounded_away += sum(lost)
    summary.hard_frames += sum(hard)
    targets = vstack(rounded, format="csr")
    places = np.argsort(np.concatenate([frames for _, frames in groups]))
    for key, own in zip(keys, np.split(places, np.cumsum([len(pdfs) for pdfs in alignments])[:-1]), strict=True):
        yield key, targets[own]


def _write_targets(
    targets: Iterable[tuple[str, csr_array]], wspecifier: str, options: TargetOptions, summary: TargetSummary
) -> None:
    if options.counts and not options.counts.parent.is_dir():
        raise InputError(f"{options.counts}: cannot write: no such directory")
    with write_with_sorted_scp(wspecifier, "matrix" if options.dense else "posterior") as writer:
        for key, rows in targets:
            writer[key] = rows.toarray() if options.dense else rows
            summary.add(rows)
        if options.counts:
            write_object(options.counts, summary.counts + 0.5, binary=False)
    log.info("wrote targets for %s", summary)
    if summary.rounded_away > 0.1 * summary.frames:
        log.warning("these targets are too flat for --precision=%d: raise it", options.precision)
