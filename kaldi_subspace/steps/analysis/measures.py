"""Ranks and information measures of a stream of posteriors with their alignment."""

import itertools
import logging
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from kaldi_subspace.analysis.information import PairSums, measures
from kaldi_subspace.analysis.options import ProjectionOptions, RankOptions
from kaldi_subspace.analysis.projections import Projection, on_aligned_senone, on_all_senones
from kaldi_subspace.analysis.ranks import senone_ranks
from kaldi_subspace.analysis.results import KINDS, Ranks
from kaldi_subspace.enhance.options import SubspaceOptions
from kaldi_subspace.enhance.posteriors import Posteriors
from kaldi_subspace.errors import InputError
from kaldi_subspace.sparse.arrays import spread
from kaldi_subspace.steps.running.threads import map_in_threads
from kaldi_subspace.steps.targets.fit_subspaces import SenoneSamples
from kaldi_subspace.steps.targets.subspace_files import SubspaceFile
from kaldi_subspace.steps.targets.teacher_outputs import PdfCount, read_aligned

log = logging.getLogger(__name__)

_BUFFER_BYTES = 250 * 10**6  # of each kind of frame; the rest goes to disk
_CACHE_BYTES = 10**9


def analyze_information(rspecifier: str, alignment: str, max_skipped: float) -> dict[str, float]:
    sums = PairSums()
    for _, posteriors, pdfs in read_aligned(rspecifier, alignment, PdfCount(needed=False), 1.0, max_skipped):
        sums.add(posteriors.probabilities, pdfs)
    log.info(
        f"{sums.frames} frames, {len(sums.rows)} states, {sums.num_pairs} pairs of states; "
        f"the likeliest state is the aligned one in {sums.correct / sums.frames:.1%} of the frames"
    )
    warn_if_unrelated(sums, alignment)
    try:
        return measures([sums])
    except InputError as error:
        raise InputError(f"{rspecifier}: {error}") from None


def warn_if_unrelated(sums: PairSums, alignment: object) -> None:
    if sums.correct < 0.05 * sums.frames:
        log.warning("the posteriors hardly ever agree with %s: are both by the pdf-ids of one tree?", alignment)


def open_projections(options: ProjectionOptions, num_pdfs: PdfCount, stack: ExitStack) -> list[Projection]:
    """Each is named after its method, and after its file too where several share a method."""
    files = [stack.enter_context(SubspaceFile(path, _CACHE_BYTES)) for path in dict.fromkeys(options.subspaces)]
    methods, projections = [file.options.method for file in files], []
    for file, method in zip(files, methods, strict=True):
        file.check_of_posteriors()
        num_pdfs.agree(file.num_pdfs, file.path)
        name = ("PCA" if method == "pca" else method) + f" {file.path}" * (methods.count(method) > 1)
        if method == "dictionary" and options.unaligned:
            projections.append(on_all_senones(name, file, file.options))
        projections.append(on_aligned_senone(name, file, file.options))
    return projections


class RankSamples:
    """An even sample of each senone's correct frames, and one of its incorrect frames."""

    def __init__(self, num_pdfs: int, options: RankOptions, temp_dir: Path) -> None:
        if options.min_frames > options.max_frames:
            raise InputError(f"--min-frames {options.min_frames} is above --max-frames {options.max_frames}")
        sampling = SubspaceOptions(max_frames=options.max_frames, correct_only=False, floor=1e-30)
        self._kinds = [SenoneSamples(num_pdfs, sampling, _BUFFER_BYTES, temp_dir) for _ in KINDS]
        self._options = options

    def add(self, posteriors: Posteriors, pdfs: np.ndarray) -> None:
        correct = posteriors.probabilities.argmax(axis=1) == pdfs
        for samples, frames in zip(self._kinds, (correct, ~correct), strict=True):
            if self._options.max_senones and frames.any():
                samples.add(posteriors[frames], pdfs[frames])

    def measure(self, projections: Sequence[Projection]) -> Ranks:
        options = self._options
        frames = np.column_stack([np.minimum(kind.sampler.counts, options.max_frames) for kind in self._kinds])
        eligible = np.flatnonzero(frames.min(axis=1) >= options.min_frames)
        senones = eligible[spread(len(eligible), options.max_senones)]
        if options.match_frames:
            frames[:] = frames.min(axis=1, keepdims=True)
        for samples in self._kinds:
            samples.store.finish()

        def ranks_of(task: tuple[int, int]) -> dict[str, int]:
            pdf, kind = task
            logs = np.asarray(self._kinds[kind].rows(pdf))
            return senone_ranks(np.exp(logs[spread(len(logs), frames[pdf, kind])]), pdf, projections, options)

        if len(senones):
            log.info("measuring the ranks of %d of the %d senones that have enough frames", len(senones), len(eligible))
        found = list(map_in_threads(ranks_of, itertools.product(senones.tolist(), range(len(KINDS))), options.nj))
        forms = {name: np.array([ranks[name] for ranks in found]).reshape(-1, 2) for name in next(iter(found), {})}
        return Ranks(senones, frames[senones], forms, options.variability)

    def close(self) -> None:
        for samples in self._kinds:
            samples.store.close()


def too_few_frames(options: RankOptions) -> str:
    return f"no senone has {options.min_frames} correct frames and as many incorrect ones; see --min-frames"


def analyze_ranks(
    rspecifier: str, alignment: str, options: RankOptions, chosen: ProjectionOptions, stated: int | None, skipped: float
) -> dict:
    """The means, and then each senone's ranks."""
    if not options.max_senones:
        raise InputError("--max-senones must be at least 1")
    with ExitStack() as stack:
        num_pdfs = PdfCount(stated)
        projections = open_projections(chosen, num_pdfs, stack)
        stream = read_aligned(rspecifier, alignment, num_pdfs, 1.0, skipped)
        first = next(stream)
        samples = RankSamples(first[1].probabilities.shape[1], options, Path(tempfile.gettempdir()))
        stack.enter_context(closing(samples))
        for _, posteriors, pdfs in itertools.chain([first], stream):
            samples.add(posteriors, pdfs)
        ranks = samples.measure(projections)
    if not len(ranks.senones):
        raise InputError(f"{rspecifier}: {too_few_frames(options)}")
    columns = {"frames": ranks.frames} | ranks.forms
    means = {name: _by_kind(values.mean(axis=0).round(2)) for name, values in columns.items()}
    return {"mean": means, "senones": dict(_each_senone(ranks.senones, columns))}


def _by_kind(values: np.ndarray) -> dict[str, float]:
    return dict(zip(KINDS, values.tolist(), strict=True))


def _each_senone(senones: np.ndarray, columns: dict[str, np.ndarray]) -> Iterator[tuple[int, dict]]:
    for row, pdf in enumerate(senones.tolist()):
        yield pdf, {name: _by_kind(values[row]) for name, values in columns.items()}
