"""Viterbi alignment of one job's utterances, with the count of what went wrong."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import tee
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.source import FeatureSource
from kaldi_subspace.hmm.forced_alignment import force_align
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.fst import Fst, read_fst_archive
from kaldi_subspace.steps.aligning.lang import read_numbers
from kaldi_subspace.steps.aligning.options import ViterbiOptions


@dataclass
class Outcome:
    """Of one job, or of all."""

    pdf_counts: np.ndarray
    aligned: int = 0
    retried: int = 0
    loglike: float = 0.0
    failed: list[tuple[str, str]] = field(default_factory=list)  # each utterance, and why

    def __add__(self, other: "Outcome") -> "Outcome":
        return Outcome(*(ours + theirs for ours, theirs in zip(vars(self).values(), vars(other).values(), strict=True)))

    def __str__(self) -> str:
        frames = int(self.pdf_counts.sum())
        loglike = self.loglike / max(frames, 1)
        return (
            f"{self.aligned} utterances ({frames} frames), log-likelihood {loglike:.3f} per frame; "
            f"{self.retried} needed the retry beam, {len(self.failed)} failed"
        )


class Aligner:
    def __init__(self, transitions: TransitionModel, lang: Path, options: ViterbiOptions, graphs: str) -> None:
        """`graphs` names the graphs in messages."""
        self.outcome = Outcome(np.zeros(transitions.num_pdfs, np.int64))
        self._transitions, self._options, self._graphs = transitions, options, graphs
        self._costs = transitions.scaled_costs(options.transition_scale, options.self_loop_scale)
        self._beams = [options.beam] + [options.retry_beam] * (options.retry_beam > options.beam)
        self._boosts = np.zeros(transitions.num_pdfs, np.float32)
        if options.boost_silence != 1:
            silent = np.isin(transitions.phone_of, read_numbers(lang / "phones/optional_silence.csl"))
            self._boosts[transitions.pdf_of[1:][silent[1:]]] = math.log(options.boost_silence)

    def align(self, utt: str, graph: Fst, loglikes: np.ndarray) -> np.ndarray | None:
        """Transition-ids, or None after a failure. Either way it is counted in `outcome`."""
        outcome = self.outcome
        if graph.start < 0 or not len(loglikes):
            outcome.failed.append((utt, "its graph is empty" if len(loglikes) else "it has no frames"))
            return None
        if self._boosts.any():
            loglikes = loglikes + self._boosts
        for attempt, beam in enumerate(self._beams):
            try:
                path = force_align(graph, self._transitions, loglikes, self._costs, self._options.acwt, (beam,))
            except InputError as error:
                raise InputError(f"{utt}: aligning {self._graphs}: {error}") from None
            if path is not None:
                outcome.aligned += 1
                outcome.retried += attempt
                outcome.loglike -= path.acoustic_cost
                np.add.at(outcome.pdf_counts, self._transitions.pdf_of[path.alignment], 1)
                return path.alignment
        outcome.failed.append((utt, f"its {len(loglikes)} frames do not fit its transcript, even at beam {beam:g}"))
        return None


def graphs_with_features(archive: Path, source: FeatureSource) -> Iterator[tuple[str, Fst, np.ndarray]]:
    ahead, graphs = tee(read_fst_archive(archive))
    for (utt, feats), (_, graph) in zip(source.read(utt for utt, _ in ahead), graphs, strict=True):
        yield utt, graph, feats
