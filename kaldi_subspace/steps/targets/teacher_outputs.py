"""Reading a teacher's posteriors, and pairing them with an alignment in whatever order each comes."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kaldi_subspace.enhance.posteriors import Posteriors
from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import scratch_file
from kaldi_subspace.io.posterior import Posterior
from kaldi_subspace.io.tables import read_table
from kaldi_subspace.steps.alignments import AlignmentDir

log = logging.getLogger(__name__)

_MOST_PDFS = 200_000


class PdfCount:
    """The number of pdfs, on which every input that states it must agree.

    If it is not `needed` and no input states it, each utterance of a Posterior table ends at its own largest id.
    """

    def __init__(self, stated: int | None = None, needed: bool = True) -> None:
        self.value, self._source, self.needed = stated, "--num-pdfs", needed

    def agree(self, value: int, source: object) -> None:
        if self.value is None:
            self.value, self._source = value, str(source)
        elif value != self.value:
            raise InputError(f"{source}: {value} pdfs, but {self._source} has {self.value}")


def read_posteriors(rspecifier: str, num_pdfs: PdfCount, temperature: float) -> Iterator[tuple[str, Posteriors]]:
    """Checked posteriors, from matrices of probabilities or of their logarithms, or from a Posterior table."""
    seen: set[str] = set()
    empty: list[str] = []
    for key, value in read_table(rspecifier):
        if key in seen:
            raise InputError(f"{rspecifier}: {key}: this utterance occurs twice")
        seen.add(key)
        pruned = isinstance(value, Posterior)
        if isinstance(value, Posterior | np.ndarray) and not len(value):
            empty.append(key)
            continue
        if not pruned:
            if not isinstance(value, np.ndarray) or value.ndim != 2:
                raise InputError(f"{rspecifier}: {key}: expected the teacher's output, as a matrix or a Posterior")
            num_pdfs.agree(value.shape[1], f"{rspecifier}: {key}")
        elif num_pdfs.value is None and num_pdfs.needed:
            raise InputError(f"{rspecifier}: a Posterior table does not say how many pdfs there are: give --num-pdfs")
        elif num_pdfs.value is None and (largest := value.ids.max(initial=0)) >= _MOST_PDFS:
            raise InputError(f"{rspecifier}: {key}: {largest} is too large for a pdf-id")
        try:
            outputs = value.to_sparse(num_pdfs.value or value.ids.max(initial=0) + 1).toarray() if pruned else value
            posteriors = Posteriors.from_teacher(outputs, temperature, pruned=pruned)
        except InputError as error:
            raise InputError(f"{rspecifier}: {key}: {error}") from None
        yield key, posteriors
    if len(seen) == len(empty):
        raise InputError(f"{rspecifier}: the table holds no frames")
    if empty:
        log.warning("%s: skipped %d utterances with no frames, such as %s", rspecifier, len(empty), empty[0])


def read_aligned(
    rspecifier: str, alignment: str, num_pdfs: PdfCount, temperature: float, max_skipped: float
) -> Iterator[tuple[str, Posteriors, np.ndarray]]:
    """(utterance, posteriors, pdf-ids [T]) in the posteriors' order. `alignment` is a table or a directory.

    The alignment is read first, into a file of its own, so that memory does not grow with the corpus.
    """
    spans: dict[str, tuple[int, int]] = {}  # bytes, offset
    largest, largest_key = -1, ""
    with scratch_file() as store:
        for key, pdfs in _read_pdf_ids(alignment, num_pdfs):
            if key in spans:
                raise InputError(f"{alignment}: {key}: this utterance occurs twice")
            if pdfs.min(initial=0) < 0:
                raise InputError(f"{alignment}: {key}: {pdfs.min()} is not a pdf-id")
            if pdfs.max(initial=-1) > largest:
                largest, largest_key = pdfs.max(), key
            spans[key] = 4 * len(pdfs), store.tell()
            store.write(pdfs.astype(np.int32).tobytes())
        store.flush()
        paired, skipped = 0, []
        for key, posteriors in read_posteriors(rspecifier, num_pdfs, temperature):
            if (count := num_pdfs.value) and largest >= count:
                raise InputError(
                    f"{alignment}: {largest_key}: has id {largest}, but the teacher has {count} pdfs. If these are "
                    "transition-ids, pipe them through ali-to-pdf, or give the alignment directory"
                )
            if key not in spans or not spans[key][0]:
                skipped.append(key)
                continue
            pdfs = np.frombuffer(os.pread(store.fileno(), *spans[key]), np.int32)
            if len(pdfs) != len(posteriors):
                raise InputError(
                    f"{rspecifier}: {key}: {len(posteriors)} frames, but {len(pdfs)} in {alignment}"
                    + _subsampling_hint(len(posteriors), len(pdfs))
                )
            paired += 1
            yield key, posteriors, pdfs
    if skipped:
        total = paired + len(skipped)
        cause = f"{alignment}: no alignment for {len(skipped)} of {total} utterances, such as {skipped[0]}"
        if not paired or len(skipped) > max_skipped * total:
            raise InputError(cause + (f"; that is over --max-skipped={max_skipped:g}" if paired else ""))
        log.warning("%s; they are skipped", cause)
    if len(spans) > paired:
        log.warning("%s: no frames for %d of the %d aligned utterances", rspecifier, len(spans) - paired, len(spans))


def _read_pdf_ids(alignment: str, num_pdfs: PdfCount) -> Iterator[tuple[str, np.ndarray]]:
    if os.path.isdir(alignment) or not (":" in alignment or os.path.exists(alignment)):
        directory = AlignmentDir(Path(alignment))
        num_pdfs.agree(directory.transitions.num_pdfs, directory.path / "final.mdl")
        return directory.pdf_ids()
    return read_table(alignment, "int-vector")


def _subsampling_hint(outputs: int, aligned: int) -> str:
    shorter, longer = sorted((outputs, aligned))
    factor = round(longer / shorter)
    if not 2 <= factor <= 8 or abs(longer - factor * shorter) >= factor:
        return ""
    which = "teacher's output" if outputs < aligned else "alignment"
    return f"; the {which} looks subsampled by {factor} (see --frame-subsampling-factor in Kaldi)"
