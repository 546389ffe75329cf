"""Each job's training frames, computed once and then read back in batches of bounded size at every iteration."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import atomic_write
from kaldi_subspace.io.npy import write_npy
from kaldi_subspace.models.base import Trainable
from kaldi_subspace.models.engine.selection import Selector
from kaldi_subspace.models.statistics import Batch
from kaldi_subspace.steps.running import exchange
from kaldi_subspace.steps.running.jobs import Job
from kaldi_subspace.steps.training.corpus import Corpus

log = logging.getLogger(__name__)

BATCH_FRAMES = 8192
_LABELS = np.dtype([("pdf", np.int32), ("speaker", np.int32), ("time", np.int32)])


@dataclass
class Tally:
    """What one job, or all of them, found in one corpus."""

    pdf_counts: np.ndarray
    used: int = 0
    unaligned: list[str] = field(default_factory=list)
    wrong_length: list[tuple[str, int, int]] = field(default_factory=list)  # utterance, aligned and actual frames

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*(ours + theirs for ours, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def skipped(self) -> int:
        return len(self.unaligned) + len(self.wrong_length)

    def report(self, corpus: Corpus, max_skipped: float) -> None:
        """Name every skipped utterance, or refuse alignments that do not belong to the data."""
        total = self.used + self.skipped
        if self.skipped > max_skipped * total or not self.used:
            examples = [f"{utt} has no alignment" for utt in self.unaligned[:1]]
            examples += [f"{utt} has {ali} aligned frames but {n} of features" for utt, ali, n in self.wrong_length[:1]]
            raise InputError(
                f"{corpus.ali_dir}: aligns only {self.used} of the {total} utterances of {corpus.data} "
                f"({', '.join(examples)}); is it another data set's? --max-skipped is {max_skipped}"
            )
        for utt in self.unaligned:
            log.warning("skipping %s: it has no alignment in %s", utt, corpus.ali_dir)
        for utt, aligned, frames in self.wrong_length:
            log.warning("skipping %s: its alignment has %d frames, but its features have %d", utt, aligned, frames)


def _frames_path(directory: Path, job: Job) -> Path:
    return directory / f"frames.{job.number}"


def _selection_path(directory: Path, job: Job) -> Path:
    return directory / f"selection.{job.number}"


def _pdfs_path(directory: Path, job: Job) -> Path:
    return directory / f"pdfs.{job.number}"


def _utterances(job: Job, corpus: Corpus, tally: Tally) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """The job's usable utterances, their features and their pdfs, in the order of the alignments."""
    waiting = dict.fromkeys(corpus.features.data.split(job.count)[job.number - 1])
    pdfs_of: dict[str, np.ndarray] = {}

    def aligned() -> Iterator[str]:
        for utt, pdfs in corpus.alignments.pdf_ids() if waiting else ():
            if utt in waiting and len(pdfs):
                del waiting[utt]
                pdfs_of[utt] = pdfs
                yield utt

    for utt, feats in corpus.features.read(aligned()):
        pdfs = pdfs_of.pop(utt)
        if len(pdfs) != len(feats):
            tally.wrong_length.append((utt, len(pdfs), len(feats)))
            continue
        tally.used += 1
        tally.pdf_counts += np.bincount(pdfs, minlength=corpus.num_pdfs)
        yield utt, feats, pdfs
    tally.unaligned += waiting


def _labelled(
    job: Job, corpora: list[Corpus], tallies: list[Tally], lengths: list[dict[str, int]]
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Pdfs and speakers are numbered on from one corpus to the next."""
    first_pdf = first_speaker = 0
    for corpus, tally, own in zip(corpora, tallies, lengths, strict=True):
        numbers = {speaker: number for number, speaker in enumerate(corpus.speakers, first_speaker)}
        for utt, feats, pdfs in _utterances(job, corpus, tally):
            labels = np.empty(len(pdfs), _LABELS)
            labels["pdf"], labels["time"] = pdfs + first_pdf, np.arange(len(pdfs))
            labels["speaker"] = numbers[corpus.features.data.utt2spk[utt]]
            own[utt] = len(pdfs)
            yield feats, labels
        first_pdf += corpus.num_pdfs
        first_speaker += len(numbers)


def rebatched(pieces: Iterable[tuple[np.ndarray, ...]]) -> Iterator[tuple[np.ndarray, ...]]:
    held: list[tuple[np.ndarray, ...]] = []
    for piece in pieces:
        held.append(piece)
        if sum(len(arrays[0]) for arrays in held) >= BATCH_FRAMES:
            joined = [np.concatenate(arrays) for arrays in zip(*held, strict=True)]
            whole = len(joined[0]) // BATCH_FRAMES * BATCH_FRAMES
            for start in range(0, whole, BATCH_FRAMES):
                yield tuple(array[start : start + BATCH_FRAMES] for array in joined)
            held = [tuple(array[whole:] for array in joined)]
    if any(len(arrays[0]) for arrays in held):
        yield tuple(np.concatenate(arrays) for arrays in zip(*held, strict=True))


def _write(path: Path, batches: Iterable[tuple[np.ndarray, ...]]) -> None:
    with atomic_write(path) as stream:
        for arrays in batches:
            for array in arrays:
                write_npy(stream, array)


def _arrays(stream: IO[bytes], size: int) -> Iterator[np.ndarray]:
    while stream.tell() < size:
        yield np.lib.format.read_array(stream, allow_pickle=False)


def _read(path: Path, per_batch: int) -> Iterator[tuple[np.ndarray, ...]]:
    with path.open("rb") as stream:
        yield from zip(*[_arrays(stream, path.stat().st_size)] * per_batch, strict=True)


def cache_frames(job: Job, directory: Path, corpora: list[Corpus]) -> list[Tally]:
    tallies = [Tally(np.zeros(corpus.num_pdfs, np.int64)) for corpus in corpora]
    lengths: list[dict[str, int]] = [{} for _ in corpora]
    _write(_frames_path(directory, job), rebatched(_labelled(job, corpora, tallies, lengths)))
    exchange.save(directory / f"utterances.{job.number}", lengths)
    return tallies


def cached_utterances(job: Job, directory: Path) -> list[dict[str, int]]:
    """For each corpus, the job's utterances in the cache's order, with their frames."""
    return exchange.load(directory / f"utterances.{job.number}")


def replace_pdfs(job: Job, directory: Path, pdfs: np.ndarray) -> int:
    """Other pdfs for all the job's frames, with -1 where the first one stays. Returns how many differ."""
    batches, start, changed = [], 0, 0
    for _, labels in _read(_frames_path(directory, job), 2):
        new, start = pdfs[start : start + len(labels)], start + len(labels)
        batches.append((np.where(new < 0, labels["pdf"], new).astype(np.int32),))
        changed += int((batches[-1][0] != labels["pdf"]).sum())
    _write(_pdfs_path(directory, job), batches)
    return changed


def cache_selection(job: Job, directory: Path, selector: Selector) -> None:
    narrowest = np.min_scalar_type(len(selector.components))
    frames = _read(_frames_path(directory, job), 2)
    _write(_selection_path(directory, job), ((selector.select(feats).astype(narrowest),) for feats, _ in frames))


def read_batches(
    job: Job, directory: Path, selected: bool, stride: int = 1, realigned: bool = False
) -> Iterator[Batch]:
    """Every `stride`-th frame of each utterance, which is the same frames whatever the number of jobs."""
    selections, new_pdfs = _read(_selection_path(directory, job), 1), _read(_pdfs_path(directory, job), 1)
    for feats, labels in _read(_frames_path(directory, job), 2):
        pdfs = next(new_pdfs)[0] if realigned else labels["pdf"].copy()
        batch = replace(Batch.aligned(feats, pdfs), speakers=labels["speaker"].copy())
        if selected:
            batch = replace(batch, selection=next(selections)[0].astype(np.int32))
        yield batch if stride == 1 else batch.rows(np.flatnonzero(labels["time"] % stride == 0))


def accumulate(
    job: Job, directory: Path, model: Trainable, selected: bool, stride: int, realigned: bool = False
) -> Any:
    stats = model.new_statistics()
    for batch in read_batches(job, directory, selected, stride, realigned):
        if len(batch):
            model.accumulate(batch, stats)
    return checked(stats, directory)


def checked(stats: Any, directory: Path) -> Any:
    if not np.isfinite(stats.loglike):
        raise InputError(f"{directory.parent}: the likelihood overflowed; the features' values are too large")
    return stats
