"""Each job's frames joined with their lattices, prepared once per alignment and read back at every iteration."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from kaldi_subspace.hmm.rescoring import boost
from kaldi_subspace.models.discriminative.competitors import Competitors
from kaldi_subspace.models.discriminative.mmi import Mmi, MmiStatistics
from kaldi_subspace.models.discriminative.options import MmiOptions
from kaldi_subspace.models.statistics import Batch
from kaldi_subspace.steps.denlats import Denlats
from kaldi_subspace.steps.running import exchange
from kaldi_subspace.steps.running.jobs import Job
from kaldi_subspace.steps.training import frame_cache
from kaldi_subspace.steps.training.corpus import Corpus
from kaldi_subspace.steps.training.realignment import open_alignments


@dataclass
class LatticeTally:
    used: int = 0
    skipped: list[tuple[str, str]] = field(default_factory=list)  # utterance and cause

    def __iadd__(self, other: "LatticeTally") -> "LatticeTally":
        return LatticeTally(self.used + other.used, self.skipped + other.skipped)


def _path(directory: Path, job: Job) -> Path:
    return directory / f"competitors.{job.number}"


def _aligned(
    job: Job, directory: Path, selected: bool, corpus: Corpus, realigned_dir: Path | None
) -> Iterator[tuple[str, Batch, np.ndarray]]:
    """The cached frames by utterance, with the transition-ids. The cache has the alignments' order."""
    lengths, batches = (
        frame_cache.cached_utterances(job, directory)[0],
        frame_cache.read_batches(job, directory, selected, realigned=realigned_dir is not None),
    )
    newest: Mapping[str, np.ndarray] = open_alignments(realigned_dir) if realigned_dir else {}
    held: list[Batch] = []
    for utt, alignment in corpus.alignments.transition_ids() if lengths else ():
        if len(alignment) and lengths.pop(utt, 0):
            while sum(map(len, held)) < len(alignment):
                held.append(next(batches))
            frames = Batch.joined(held)
            held = [frames.rows(slice(len(alignment), None))]
            yield utt, frames.rows(slice(len(alignment))), newest.get(utt, alignment)


def _by_speaker(utterances: Iterator[Competitors]) -> Iterator[Competitors]:
    held: list[Competitors] = []
    for utterance in utterances:
        full = sum(len(each.aligned) for each in held) >= frame_cache.BATCH_FRAMES
        if held and (full or held[0].aligned.speakers[0] != utterance.aligned.speakers[0]):
            yield Competitors.joined(held)
            held = []
        held.append(utterance)
    if held:
        yield Competitors.joined(held)


def cache_lattices(
    job: Job,
    directory: Path,
    selected: bool,
    corpus: Corpus,
    realigned_dir: Path | None,
    denlat_dir: Path,
    silence: list[int],
    options: MmiOptions,
) -> LatticeTally:
    factor = options.boost / options.posterior_scale  # the scale is applied to the whole graph cost, later
    transitions, tally = corpus.alignments.transitions, LatticeTally()
    lattices = Denlats(denlat_dir, corpus.features.data, corpus.ali_dir / "final.mdl")

    def utterances() -> Iterator[Competitors]:
        for utt, frames, alignment in _aligned(job, directory, selected, corpus, realigned_dir):
            if (lattice := lattices.get(utt, len(frames))) is not None:
                tally.used += 1
                boosted = boost(lattice, transitions, alignment, silence, factor)
                yield Competitors.of_lattice(frames, boosted, transitions.pdf_of)

    exchange.save_each(_path(directory, job), _by_speaker(utterances()))
    tally.skipped += lattices.skipped.items()
    return tally


def accumulate(job: Job, directory: Path, selected: bool, criterion: Mmi) -> MmiStatistics:
    stats = criterion.new_statistics()
    for rows in exchange.load_each(_path(directory, job)):
        criterion.accumulate(rows, stats)
    return frame_cache.checked(stats, directory)
