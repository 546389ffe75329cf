"""How much a model's state posteriors say about the aligned states (Algorithm 3 of the thesis). All in bits."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.special import entr, stdtrit

from kaldi_subspace.errors import InputError

MEASURES = ("H(Z)", "H(Z|Q)", "H(Z|Q,Qprev)", "I(Z;Q)", "I(Z;Qprev|Q)")
_START = -1  # stands for the state before an utterance's first frame
_ENTRY = np.dtype([("pdf", "i4"), ("sum", "f4")])
_NEGLIGIBLE = 1e-10  # of a frame


class PairSums:
    """The posteriors summed for each pair of an aligned state and the one before it. Only pairs that occur are held."""

    def __init__(self) -> None:
        self.rows: dict[int, dict[int, np.ndarray]] = {}  # [state][previous state]: float32 [pdfs], or _ENTRY
        self.frames = self.correct = self.width = 0

    @property
    def num_pairs(self) -> int:
        return sum(len(rows) - (_START in rows) for rows in self.rows.values())

    def add(self, posteriors: np.ndarray, states: np.ndarray) -> None:
        """One utterance: rows [T, pdfs] that sum to 1, and pdf-ids [T]. Trailing columns of zeros may be left off."""
        count, width = posteriors.shape
        self.width = max(self.width, width)
        pairs, pair_of = np.unique(np.column_stack([states, np.r_[_START, states[:-1]]]), axis=0, return_inverse=True)
        sums = csr_array((np.ones(count), (pair_of.ravel(), np.arange(count)))) @ posteriors
        for (state, previous), total in zip(pairs.tolist(), sums, strict=True):
            rows = self.rows.setdefault(state, {})
            rows[previous] = row = _dense(rows.get(previous, np.zeros(0, np.float32)), self.width)
            row[:width] += total
        self.frames += count
        self.correct += int((posteriors.argmax(axis=1) == states).sum())

    def shrink(self) -> None:
        """For sums that are only to be kept. Of a pair's state posteriors, all but a few are negligible."""
        for rows in self.rows.values():
            for previous, row in rows.items():
                if row.dtype != _ENTRY and 2 * len(pdfs := np.flatnonzero(row > _NEGLIGIBLE)) < len(row):
                    rows[previous] = entries = np.empty(len(pdfs), _ENTRY)
                    entries["pdf"], entries["sum"] = pdfs, row[pdfs]


def _dense(row: np.ndarray, width: int) -> np.ndarray:
    """float32 [width]: `row` itself, if it is that already."""
    if row.dtype == _ENTRY:
        return np.bincount(row["pdf"], row["sum"], width).astype(np.float32)
    return row if len(row) == width else np.concatenate([row, np.zeros(width - len(row), np.float32)])


def entropy(sums: np.ndarray) -> float:
    """Of the distribution that is proportional to `sums`."""
    return float(entr(sums / sums.sum()).sum() / np.log(2))


def measures(parts: Sequence[PairSums]) -> dict[str, float]:
    """Over the frames of all `parts`. A first frame has no previous state, and so no share in H(Z|Q,Qprev)."""
    values = _measures(parts, np.ones((1, len(parts))))[0]
    if np.isnan(values).any():
        raise InputError("no utterance has two frames, so there is no pair of states")
    return dict(zip(MEASURES, values.tolist(), strict=True))


def leave_one_out(parts: Sequence[PairSums]) -> np.ndarray:
    """[parts, 5]: the measures without each part in turn. There are no rows unless two parts have a pair."""
    if sum(part.num_pairs > 0 for part in parts) < 2:
        return np.zeros((0, len(MEASURES)))
    return _measures(parts, 1 - np.eye(len(parts)))


def jackknife_margin(left_out: np.ndarray) -> np.ndarray:
    """Half the width of a 95% interval, from the estimates [parts, ...] that each leave one part out."""
    freedom = len(left_out) - 1
    return stdtrit(freedom, 0.975) * np.sqrt(freedom * left_out.var(axis=0))


def _measures(parts: Sequence[PairSums], chosen: np.ndarray) -> np.ndarray:
    """[choices, 5], where each row of `chosen` [choices, parts] marks the parts to count."""
    width = max(part.width for part in parts)
    overall = np.zeros((len(chosen), width))
    given_state, given_pair = np.zeros((2, 2, len(chosen)))  # bits, and frames
    for state in {state for part in parts for state in part.rows}:
        of_state = np.zeros_like(overall)
        for previous, sums in _pairs_of(state, parts, chosen, width):
            of_state += sums
            if previous != _START:
                given_pair += _bits_and_frames(sums)
        given_state += _bits_and_frames(of_state)
        overall += of_state
    with np.errstate(invalid="ignore"):
        z, z_q, z_qq = (bits / frames for bits, frames in (_bits_and_frames(overall), given_state, given_pair))
    return np.column_stack([z, z_q, z_qq, z - z_q, z_q - z_qq])


def _pairs_of(
    state: int, parts: Iterable[PairSums], chosen: np.ndarray, width: int
) -> Iterator[tuple[int, np.ndarray]]:
    tables = [part.rows.get(state, {}) for part in parts]
    for previous in set().union(*tables):
        rows = np.zeros((len(tables), width))
        for row, table in zip(rows, tables, strict=True):
            if previous in table:
                row[:] = _dense(table[previous], width)
        yield previous, chosen @ rows


def _bits_and_frames(sums: np.ndarray) -> np.ndarray:
    """[2, rows]: each row's entropy times its sum, and that sum, which counts its frames."""
    frames = sums.sum(axis=1)
    used = sums[:, sums.any(axis=0)]
    return np.stack([(entr(used).sum(axis=1) - entr(frames)) / np.log(2), frames])
