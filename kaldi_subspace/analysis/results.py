"""What an analysis finds, as it is stored."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from kaldi_subspace.analysis.information import MEASURES

KINDS = ("correct", "incorrect")  # of frames: whether the likeliest pdf is the aligned one


@dataclass(frozen=True)
class Information:
    values: np.ndarray  # [5] in the order of MEASURES
    left_out: np.ndarray  # [parts, 5]: the same without each part of the utterances
    accuracy: float  # the share of frames whose likeliest state is the aligned one

    @classmethod
    def of(cls, stored: dict[str, Any]) -> Self:
        values, left_out = np.array(stored["values"], float), np.array(stored["left_out"], float)
        return cls(values.reshape(len(MEASURES)), left_out.reshape(-1, len(MEASURES)), float(stored["accuracy"]))


@dataclass(frozen=True)
class Ranks:
    senones: np.ndarray  # [N] pdf-ids
    frames: np.ndarray  # [N, 2] measured, by KINDS
    forms: dict[str, np.ndarray]  # [N, 2] for the posteriors as they are, and after each enhancement
    variability: float

    @classmethod
    def of(cls, stored: dict[str, Any]) -> Self:
        senones = np.array(stored["senones"], int)
        forms = {name: np.array(ranks, int).reshape(len(senones), 2) for name, ranks in stored["forms"].items()}
        frames = np.array(stored["frames"], int).reshape(len(senones), 2)
        return cls(senones, frames, forms, float(stored["variability"]))


@dataclass(frozen=True)
class Excerpt:
    """Some frames of one utterance, on the few pdfs that matter there."""

    utterance: str
    pdfs: np.ndarray  # [P]
    aligned: np.ndarray  # [T] pdf-ids, or empty
    forms: dict[str, np.ndarray]  # [T, P]

    @classmethod
    def cut(cls, utterance: str, forms: dict[str, np.ndarray], aligned: np.ndarray | None = None) -> Self:
        """The middle of the utterance, on the pdfs with the most probability, in the order in which they peak."""
        length = min(map(len, forms.values()))
        frames = slice(max(length // 2 - 40, 0), min(length // 2 + 40, length))
        aligned = np.zeros(0, int) if aligned is None else aligned[frames]
        peaks = sum(posteriors[frames].astype(float) for posteriors in forms.values()) + np.zeros(1)
        peaks[np.arange(len(aligned)), aligned] += len(forms) + 1
        pdfs = np.argsort(-peaks.sum(axis=0), kind="stable")[:60]
        pdfs = pdfs[peaks[:, pdfs].any(axis=0)]
        pdfs = pdfs[np.argsort(peaks[:, pdfs].argmax(axis=0), kind="stable")]
        kept = {name: posteriors[frames, pdfs].astype(float).round(4) for name, posteriors in forms.items()}
        return cls(utterance, pdfs, aligned, kept)

    @classmethod
    def of(cls, stored: dict[str, Any]) -> Self:
        pdfs = np.array(stored["pdfs"], int)
        forms = {name: np.array(rows, float).reshape(-1, len(pdfs)) for name, rows in stored["forms"].items()}
        return cls(str(stored["utterance"]), pdfs, np.array(stored["aligned"], int).ravel(), forms)


@dataclass(frozen=True)
class Analysis:
    model: str
    data: str
    reference: str  # a digest of the utterances and their alignments; analyses that share it can be compared
    utterances: int
    frames: int
    num_pdfs: int
    state_entropy: float  # H(Q), which the alignment itself scores as H(Z) and as I(Z;Q)
    information: dict[str, Information]  # for the posteriors as they are, and after each enhancement
    ranks: Ranks
    excerpt: Excerpt

    @classmethod
    def of(cls, stored: dict[str, Any]) -> Self:
        model, data, reference = (str(stored[name]) for name in ("model", "data", "reference"))
        utterances, frames, num_pdfs = (int(stored[name]) for name in ("utterances", "frames", "num_pdfs"))
        information = {name: Information.of(entry) for name, entry in stored["information"].items()}
        parts = Ranks.of(stored["ranks"]), Excerpt.of(stored["excerpt"])
        return cls(
            model, data, reference, utterances, frames, num_pdfs, float(stored["state_entropy"]), information, *parts
        )
