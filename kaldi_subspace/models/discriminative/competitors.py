"""Frames with the states that compete for them: the aligned one, and those of the denominator lattice."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from kaldi_subspace.hmm.trellis import Trellis
from kaldi_subspace.models.linalg import offsets_of
from kaldi_subspace.models.statistics import Batch


@dataclass(frozen=True, eq=False)
class Competitors:
    """Utterances of one speaker, end to end. A row is a (frame, pdf) pair that needs a score; rows are by frame."""

    aligned: Batch  # [T] frames, each with its aligned pdf
    frames: np.ndarray  # [R] int32
    pdfs: np.ndarray  # [R] int32
    reference: np.ndarray  # [T] the row of each frame's aligned pdf
    lattice: Trellis  # its strings hold rows, and its graph costs any boosting

    @classmethod
    def of_lattice(cls, aligned: Batch, lattice: Trellis, pdf_of: np.ndarray) -> Self:
        """`pdf_of` maps the lattice's transition-ids to pdfs."""
        num_pdfs, count = int(pdf_of.max()) + 1, len(aligned)
        times = np.concatenate([np.arange(count), lattice.string_frames])
        keys, inverse = np.unique(
            times * num_pdfs + np.concatenate([aligned.pdfs, pdf_of[lattice.strings]]), return_inverse=True
        )
        frames, pdfs, rows = (part.astype(np.int32) for part in (*np.divmod(keys, num_pdfs), inverse))
        return cls(aligned, frames, pdfs, rows[:count], replace(lattice, strings=rows[count:]))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Each lattice starts where the last one ends, so that one forward-backward serves them all."""

        def chained(arrays: list[np.ndarray], sizes: list[int] | None = None) -> np.ndarray:
            shifts = offsets_of(np.array(sizes or [0] * len(parts))).tolist()
            return np.concatenate([array + shift for array, shift in zip(arrays, shifts, strict=False)])

        batches, lattices = [part.aligned for part in parts], [part.lattice for part in parts]
        frames, rows = [len(batch) for batch in batches], [len(part.pdfs) for part in parts]
        states = [lattice.num_states - 1 for lattice in lattices]
        lattice = Trellis(
            np.append(chained([each.state_frame[:-1] for each in lattices], frames), sum(frames)),
            chained([each.source for each in lattices], states),
            chained([each.target for each in lattices], states),
            chained([each.word for each in lattices]),
            chained([each.graph_cost for each in lattices]),
            chained([each.acoustic_cost for each in lattices]),
            offsets_of(chained([np.diff(each.string_offsets) for each in lattices])),
            chained([each.strings for each in lattices], rows),
        )
        return cls(
            Batch.joined(batches),
            chained([part.frames for part in parts], frames),
            chained([part.pdfs for part in parts]),
            chained([part.reference for part in parts], rows),
            lattice,
        )

    def batch(self, weights: np.ndarray) -> Batch:
        """The rows whose `weights` [R] are positive."""
        rows = np.flatnonzero(weights > 0)
        return replace(
            self.aligned.rows(self.frames[rows]), pdfs=self.pdfs[rows], weights=weights[rows].astype(np.float32)
        )
