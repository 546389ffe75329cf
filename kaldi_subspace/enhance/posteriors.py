"""A teacher's output, checked, and in the forms that the subspaces take."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from kaldi_subspace.compiled import kernel
from kaldi_subspace.errors import InputError

# Dictionaries work on posteriors without the entries below this. Their share of a squared error is under 1e-8 each.
NEGLIGIBLE = 1e-4

_LOG_RANGE = np.float32(80)  # exp stays normal in float32
_NOT_POSTERIORS = (
    "the rows are neither probabilities nor their logarithms ({}). If they are log-likelihoods, keep the prior in: "
    "give nnet-forward no --class-frame-counts and --no-softmax=false, or nnet3-compute --use-priors=false"
)


@dataclass(frozen=True)
class Posteriors:
    """One utterance's posteriors: float32 [T, num_pdfs], each row summing to 1."""

    probabilities: np.ndarray

    @classmethod
    def from_teacher(cls, outputs: np.ndarray, temperature: float = 1.0, *, pruned: bool = False) -> "Posteriors":
        """From probabilities or their logarithms. Compression may have bent the rows' sums, and pruning cut them."""
        outputs = np.asarray(outputs, dtype=np.float32)
        peaks = outputs.max(axis=1)
        if len(bad := np.flatnonzero(~np.isfinite(peaks))):
            raise InputError(f"frame {bad[0]} holds {peaks[bad[0]]}")
        lowest = outputs.min()
        logarithms = lowest < -0.01 and not pruned
        if pruned and lowest < 0:
            raise InputError(f"a posterior is negative ({lowest:.3g})")
        values = _exp(outputs) if logarithms else np.maximum(outputs, np.float32(0))
        sums = values.sum(axis=1)
        _check_sums(sums, logarithms, pruned)
        if temperature != 1:
            with np.errstate(divide="ignore"):
                logs = outputs - peaks[:, None] if logarithms else np.log(values / peaks[:, None])
            values = _exp(logs / np.float32(temperature))
            sums = values.sum(axis=1)
        values /= sums[:, None]
        return cls(values)

    def __len__(self) -> int:
        return len(self.probabilities)

    def __getitem__(self, frames: np.ndarray) -> "Posteriors":
        return Posteriors(self.probabilities[frames])

    def logarithms(self, floor: float) -> np.ndarray:
        values = np.maximum(self.probabilities, np.float32(floor))
        return np.log(values, out=values)

    def sparse(self) -> csr_array:
        return entries_above(self.probabilities, NEGLIGIBLE)


def _exp(logs: np.ndarray) -> np.ndarray:
    values = np.clip(logs, -_LOG_RANGE, _LOG_RANGE / 2)
    return np.exp(values, out=values)


def _check_sums(sums: np.ndarray, logarithms: bool, pruned: bool) -> None:
    if len(empty := np.flatnonzero(sums == 0)):
        raise InputError(f"frame {empty[0]} is empty: every posterior is zero")
    worst = np.abs(np.log(sums)).argmax()
    if pruned:
        if sums.max() > 2:
            raise InputError(f"frame {sums.argmax()} sums to {sums.max():.3g}, so these are not posteriors")
    elif not (0.5 <= sums[worst] <= 2 and 0.8 <= np.median(sums) <= 1.2):
        what = "the exponentials of frame {} sum" if logarithms else "frame {} sums"
        raise InputError(_NOT_POSTERIORS.format(f"{what.format(worst)} to {sums[worst]:.3g}"))


def entries_above(values: np.ndarray, threshold: float) -> csr_array:
    """The entries of a float32 matrix whose magnitude exceeds `threshold`."""
    return csr_array(_entries_above(np.ascontiguousarray(values), np.float32(threshold)), shape=values.shape)


@kernel
def _entries_above(values: np.ndarray, threshold: np.float32) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    total = 0
    for t in range(len(values)):
        for k in range(values.shape[1]):
            total += abs(values[t, k]) > threshold
    weights, columns = np.empty(total, np.float32), np.empty(total, np.int32)
    offsets = np.zeros(len(values) + 1, np.int32)
    filled = 0
    for t in range(len(values)):
        for k in range(values.shape[1]):
            if abs(values[t, k]) > threshold:
                weights[filled], columns[filled] = values[t, k], k
                filled += 1
        offsets[t + 1] = filled
    return weights, columns, offsets
