"""State posteriors from a table of log-likelihoods."""

import logging
from pathlib import Path

import numpy as np

from kaldi_subspace.analysis.forward_backward import GraphPaths, PhoneLoop
from kaldi_subspace.analysis.options import ForwardBackwardOptions, PruningOptions
from kaldi_subspace.enhance.posteriors import entries_above
from kaldi_subspace.errors import InputError
from kaldi_subspace.io.fst import read_fst
from kaldi_subspace.io.tables import read_table, write_table
from kaldi_subspace.steps.alignments import read_transitions

log = logging.getLogger(__name__)


class StatePosteriors:
    """Forward-backward under the HMMs of the model file at `path`, which may be any program's."""

    def __init__(self, path: Path, options: ForwardBackwardOptions) -> None:
        transitions = read_transitions(path)
        self._unfinished: dict[str, None] = {}
        self._paths: PhoneLoop | GraphPaths
        if options.graph:
            graph = options.graph / "HCLG.fst" if options.graph.is_dir() else options.graph
            self._paths = GraphPaths(transitions, read_fst(graph), str(graph), options)
            return
        try:
            self._paths = PhoneLoop(transitions, options.acwt)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def of(self, loglikes: np.ndarray, source: object, utt: str) -> np.ndarray:
        try:
            posteriors, complete = self._paths.posteriors(loglikes)
        except InputError as error:
            raise InputError(f"{source}: {utt}: {error}") from None
        if not complete:
            self._unfinished[utt] = None
        return posteriors

    def warn(self) -> None:
        if self._unfinished:
            log.warning(
                "in %d utterances, such as %s, no path reaches an end; their partial paths are used",
                *(len(self._unfinished), next(iter(self._unfinished))),
            )


def compute_state_posteriors(
    model: Path, rspecifier: str, wspecifier: str, options: ForwardBackwardOptions, output: PruningOptions
) -> None:
    states = StatePosteriors(model / "final.mdl" if model.is_dir() else model, options)
    utterances = frames = 0
    with write_table(wspecifier, "matrix" if output.dense else "posterior") as writer:
        for utt, loglikes in read_table(rspecifier, "matrix"):
            posteriors = states.of(loglikes, rspecifier, utt) if len(loglikes) else np.zeros((0, 1), np.float32)
            writer[utt] = posteriors if output.dense else _pruned(posteriors, output.min_post)
            utterances, frames = utterances + 1, frames + len(loglikes)
        if not frames:
            raise InputError(f"{rspecifier}: the table holds no frames")
    states.warn()
    log.info("wrote state posteriors for %d utterances (%d frames)", utterances, frames)


def _pruned(posteriors: np.ndarray, least: float) -> object:
    """A frame's likeliest pdfs always stay, and what stays sums to 1."""
    kept = posteriors * (posteriors >= np.minimum(posteriors.max(axis=1, keepdims=True), least))
    return entries_above(kept / kept.sum(axis=1, keepdims=True), 0)
