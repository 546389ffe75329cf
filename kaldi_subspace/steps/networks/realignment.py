"""Realignment between a network's epochs. Each result is kept beside the checkpoint, for a run that is resumed."""

import logging
import shutil
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

from kaldi_subspace.io.tables import read_table, write_table
from kaldi_subspace.models.base import AcousticModel
from kaldi_subspace.steps.aligning.aligner import Aligner, graphs_with_features
from kaldi_subspace.steps.aligning.training_graphs import TrainingGraphs
from kaldi_subspace.steps.options import RealignOptions
from kaldi_subspace.steps.running.work_dir import fingerprint
from kaldi_subspace.steps.training.corpus import Corpus
from kaldi_subspace.steps.training.realignment import checked_search, report_outcome, write_alignments

log = logging.getLogger(__name__)

Alignments = dict[str, np.ndarray]  # transition-ids by utterance


class NetworkRealignment:
    """It does nothing without `--realign-iters`. An utterance that fails keeps its given alignment."""

    def __init__(self, corpus: Corpus, options: RealignOptions, num_epochs: int, exp_dir: Path) -> None:
        self._viterbi = checked_search(options, num_epochs, "epochs")
        self._corpus, self._exp_dir, self._work_dir = corpus, exp_dir, exp_dir / "checkpoint_alignments"
        self._pending = sorted(set(options.realign_iters))
        self._newest: Alignments = {}
        self._without_graph: dict[str, str] | None = None  # each with its cause, once the graphs are written
        self.last_epoch = max(self._pending, default=0)
        self.identity = ""  # what it adds to the checkpoint's
        if self._pending:
            self._graphs = TrainingGraphs.choose(corpus.features.data, corpus.lang, corpus.ali_dir, corpus.ali_dir)
            files = [*self._graphs.input_files(), *corpus.alignments.archives]
            self.identity = fingerprint([options, self._graphs], files)

    def between_epochs(
        self, model: AcousticModel, utts: Iterable[str], run: str, use: Callable[[Alignments], None]
    ) -> Callable[[int], None]:
        """A function of the epochs done, which hands `use` every realignment that is due. `run` names the files."""

        def catch_up(epochs_done: int) -> None:
            while self._pending and self._pending[0] <= epochs_done:
                archive = self._work_dir / run / f"ali.{self._pending.pop(0)}.gz"
                if not archive.exists():
                    self._realign(model, set(utts), archive)
                self._newest = dict(read_table(archive, "int-vector"))
                use(self._newest)

        return catch_up

    def write(self) -> None:
        """The last alignments, in place of the model directory's copies of the given ones."""
        if self._newest:
            write_alignments(self._corpus, self._newest, self._exp_dir)

    def clean_up(self) -> None:
        shutil.rmtree(self._work_dir, ignore_errors=True)

    def _realign(self, model: AcousticModel, utts: set[str], archive: Path) -> None:
        corpus, graphs = self._corpus, archive.with_name("fsts.gz")
        alignments = {utt: ids for utt, ids in corpus.alignments.transition_ids() if utt in utts}
        aligner = Aligner(model.transitions, corpus.lang, self._viterbi, str(self._graphs))
        if self._without_graph is None:
            log.info("realigning %s", self._graphs)
            graphs.parent.mkdir(parents=True, exist_ok=True)
            self._without_graph = self._graphs.write(list(alignments), graphs, self._exp_dir / "log/compile_graphs.log")
        aligner.outcome.failed += self._without_graph.items()
        for utt, graph, feats in graphs_with_features(graphs, corpus.features):
            if (alignment := aligner.align(utt, graph, model.loglikes(feats))) is not None:
                alignments[utt] = alignment
        report_outcome(aligner.outcome)
        with write_table(archive, "int-vector") as writer:
            for utt, alignment in alignments.items():
                writer[utt] = alignment
