"""The jobs of monophone training: each utterance's graph, the even first alignment, and realignment."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import kaldifst
import numpy as np

from kaldi_subspace.features.pipeline import FeaturePipeline
from kaldi_subspace.features.source import FeatureSource
from kaldi_subspace.hmm.forced_alignment import force_align
from kaldi_subspace.hmm.monophones import hmm_transducer, training_graph
from kaldi_subspace.hmm.topology import Topology
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.fst import read_fst_archive
from kaldi_subspace.io.symbols import read_symbols
from kaldi_subspace.io.tables import write_table
from kaldi_subspace.io.tokens import read_tokens
from kaldi_subspace.models.base import MixtureModel
from kaldi_subspace.models.gmm import Gmm, GmmStatistics
from kaldi_subspace.models.statistics import Batch
from kaldi_subspace.steps.preparation.fst_files import write_fst_archive
from kaldi_subspace.steps.running.jobs import Job
from kaldi_subspace.steps.training.frame_cache import rebatched

_Labelled = tuple[str, np.ndarray, np.ndarray]  # an utterance's speaker, features and pdfs


@dataclass(frozen=True, eq=False)
class Monophones:
    """The model, in a form that jobs and checkpoints carry."""

    gmm: Gmm
    tuples: np.ndarray
    log_probs: np.ndarray


@dataclass(frozen=True, eq=False)
class TrainingSet:
    data: Path
    lang: Path
    exp_dir: Path  # holds the training graphs
    pipeline: FeaturePipeline
    oov: str

    def features(self) -> FeatureSource:
        return FeatureSource(DataDir(self.data), self.pipeline)

    def graphs(self, job: Job) -> Path:
        return self.exp_dir / f"fsts.{job.number}.gz"

    def model(self, monophones: Monophones) -> MixtureModel:
        with read_tokens(self.lang / "topo") as reader:
            topology = Topology.read(reader)
        return MixtureModel(TransitionModel(topology, monophones.tuples, monophones.log_probs), monophones.gmm)

    def transcripts(self, job: Job) -> dict[str, list[int]]:
        data, word_ids = DataDir(self.data), read_symbols(self.lang / "words.txt")
        oov = word_ids[self.oov]
        utts = data.split(job.count)[job.number - 1]
        return {utt: [word_ids.get(word, oov) for word in data.text[utt]] for utt in utts if utt in data.text}


def compile_graphs(job: Job, corpus: TrainingSet, monophones: Monophones) -> None:
    hmms = hmm_transducer(corpus.model(monophones).transitions)
    lexicon = kaldifst.StdVectorFst.read(str(corpus.lang.absolute() / "L.fst"))
    graphs = ((utt, training_graph(hmms, lexicon, words)) for utt, words in corpus.transcripts(job).items())
    write_fst_archive(corpus.graphs(job), graphs)


def accumulate_evenly(
    job: Job, corpus: TrainingSet, gmm: Gmm, word_pdfs: dict[int, list[int]], silence_pdfs: list[int]
) -> GmmStatistics:
    """Every state of the transcript, and of a silence at each end, gets an equal share of the frames."""
    transcripts, source = corpus.transcripts(job), corpus.features()

    def labelled() -> Iterator[_Labelled]:
        for utt, feats in source.read(transcripts):
            pdfs = np.concatenate([silence_pdfs, *(word_pdfs[word] for word in transcripts[utt]), silence_pdfs])
            yield source.data.utt2spk[utt], feats, pdfs[np.arange(len(feats)) * len(pdfs) // max(len(feats), 1)]

    return _accumulate(gmm, labelled())


def realign(
    job: Job, corpus: TrainingSet, monophones: Monophones, beams: tuple[float, ...], keep: bool
) -> tuple[GmmStatistics, np.ndarray, list[str]]:
    """The statistics, each transition-id's frames, and the aligned utterances. `keep` writes ali.JOB.gz."""
    model, source = corpus.model(monophones), corpus.features()
    transitions, costs = model.transitions, model.transitions.scaled_costs()
    counts = np.zeros(len(costs), np.int64)
    aligned: list[str] = []
    destination = corpus.exp_dir / f"ali.{job.number}.gz" if keep else Path(os.devnull)

    def labelled() -> Iterator[_Labelled]:
        features = source.read(utt for utt in source.data.split(job.count)[job.number - 1] if utt in source.data.text)
        for (utt, graph), (_, feats) in zip(read_fst_archive(corpus.graphs(job)), features, strict=True):
            path = force_align(graph, transitions, model.loglikes(feats), costs, beams=beams) if len(feats) else None
            if path is not None:
                writer[utt] = path.alignment
                aligned.append(utt)
                np.add.at(counts, path.alignment, 1)
                yield source.data.utt2spk[utt], feats, transitions.pdf_of[path.alignment]

    with write_table(destination, "int-vector") as writer:
        return _accumulate(monophones.gmm, labelled()), counts, aligned


def _accumulate(gmm: Gmm, utterances: Iterable[_Labelled]) -> GmmStatistics:
    """No batch spans two speakers, so float32 rounds alike for any job count. Realignment would magnify a change."""
    stats = gmm.new_statistics()
    for _, own in groupby(utterances, key=lambda utterance: utterance[0]):
        for feats, pdfs in rebatched(utterance[1:] for utterance in own):
            gmm.accumulate(Batch.aligned(feats, pdfs), stats)
    return stats
