"""The bootstrap stage: a lang directory, and a flat-start monophone GMM with its alignments and its graph."""

import logging
import time
from collections import Counter
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import FeaturePipeline
from kaldi_subspace.hmm.lexicon import RESERVED_WORDS, Lexicon
from kaldi_subspace.hmm.monophones import monophone_transitions, pdfs_by_phone, tree_text, update_transitions
from kaldi_subspace.hmm.ngrams import estimate_arpa
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.objects import write_object
from kaldi_subspace.io.text import write_lines
from kaldi_subspace.models.gmm import Gmm, GmmStatistics
from kaldi_subspace.models.gmm_update import allocate, update_gmm
from kaldi_subspace.steps.model_files import copy_file, save_model
from kaldi_subspace.steps.options import JobOptions
from kaldi_subspace.steps.preparation import flat_start
from kaldi_subspace.steps.preparation.files import claimed
from kaldi_subspace.steps.preparation.flat_start import Monophones, TrainingSet
from kaldi_subspace.steps.preparation.fst_files import compile_arpa, read_arpa
from kaldi_subspace.steps.preparation.lang_dir import read_lexicon, write_graph, write_lang
from kaldi_subspace.steps.preparation.options import LangOptions, MonophoneOptions
from kaldi_subspace.steps.running.jobs import Jobs
from kaldi_subspace.steps.running.log_files import logging_to_file
from kaldi_subspace.steps.running.work_dir import WorkDir, fingerprint

log = logging.getLogger(__name__)

_GROWING = (0.25, 0.85)  # the shares of the iterations between which the Gaussians multiply


def bootstrap(
    data_dir: Path,
    lexicon_path: Path,
    lang: Path,
    exp_dir: Path,
    lang_options: LangOptions,
    options: MonophoneOptions,
    job_options: JobOptions,
) -> None:
    """`exp_dir` becomes a model and an alignment directory, with the graph in `graph/`. Its `final.mdl` comes last."""
    if lang.resolve() == exp_dir.resolve():
        raise InputError(f"{exp_dir}: give the lang directory and the model a directory each")
    corpus = TrainingSet(data_dir, lang, exp_dir, FeaturePipeline(norm_vars=options.norm_vars), lang_options.oov)
    source, lexicon = corpus.features(), read_lexicon(lexicon_path, lang_options)
    source.check()
    sentences = _known_words(source.data, lexicon, lexicon_path, lang_options.oov, options.max_skipped)
    given = lang_options.arpa
    arpa = read_arpa(given, lexicon.word_ids) if given else estimate_arpa(sentences, lang_options.lm_order)
    grammar = compile_arpa(arpa, lexicon.word_ids, given or data_dir / "text")
    transitions = monophone_transitions(
        *([lexicon.phone_ids[phone] for phone in kind] for kind in (lexicon.silence_phones, lexicon.speech_phones))
    )
    inputs = [lexicon_path, *(data_dir / name for name in ("feats.scp", "cmvn.scp", "utt2spk", "text"))]
    inputs += map(Path, sorted({entry.rpartition(":")[0] or entry for entry in source.data.feats.values()}))
    with (
        claimed(lang, "bootstrap"),
        claimed(exp_dir, "bootstrap"),
        Jobs(job_options, exp_dir / "log") as jobs,
        logging_to_file(exp_dir / "log/train.log", "train"),
    ):
        for pattern in ("final.mdl", "num_jobs", "ali.*.gz", "fsts.*.gz", "graph/HCLG.fst"):
            for stale in exp_dir.glob(pattern):
                stale.unlink()
        write_lang(lang, lexicon, lang_options.oov, transitions, grammar)
        work = WorkDir(exp_dir / "work", fingerprint((lang_options, options), inputs), afresh=False)
        trainer = _Trainer(corpus, jobs, options)
        monophones = trainer.train(lexicon, transitions, work)
        _, counts, aligned = trainer.realign(monophones, "align", keep=True)
        _report_skipped(source.data, aligned, options.max_skipped, each=True)

        model = corpus.model(monophones)
        write_graph(exp_dir / "graph", lexicon, model.transitions, grammar)
        write_lines(exp_dir / "tree", tree_text(transitions))
        write_lines(exp_dir / "num_jobs", [str(jobs.count)])
        write_object(exp_dir / "final.occs", np.bincount(transitions.pdf_of[1:], counts[1:]).astype(np.float32))
        copy_file(lang / "phones.txt", exp_dir / "phones.txt")
        corpus.pipeline.write(exp_dir)
        save_model(model, exp_dir / "final.mdl")
        work.remove()
        log.info(
            "trained %s on %d of %d utterances (%d frames)", exp_dir, len(aligned), len(source.data.feats), counts.sum()
        )


def _known_words(data: DataDir, lexicon: Lexicon, path: Path, oov: str, max_unknown: float) -> list[list[str]]:
    """The transcripts, with `oov` for each word that the lexicon lacks."""
    text, known = data.path / "text", lexicon.word_ids
    sentences = {utt: data.text[utt] for utt in data.feats if utt in data.text}
    if not any(sentences.values()):
        raise InputError(f"{text}: has no words for the utterances of feats.scp")
    for utt, words in sentences.items():
        if reserved := [word for word in words if word in RESERVED_WORDS]:
            raise InputError(f"{text}: {utt}: {reserved[0]} is reserved; remove it from the transcripts")
    total = sum(map(len, sentences.values()))
    if unknown := Counter(word for words in sentences.values() for word in words if word not in known):
        examples = ", ".join(word for word, _ in unknown.most_common(5))
        cause = f"{text}: {unknown.total()} of its {total} words are not in {path}, most often {examples}"
        if unknown.total() > max_unknown * total:
            raise InputError(f"{cause}; do the two differ in case? --max-skipped is {max_unknown}")
        log.warning("%s; they count as %s", cause, oov)
    return [[word if word in known else oov for word in words] for words in sentences.values()]


def _report_skipped(data: DataDir, aligned: set[str], max_skipped: float, each: bool) -> None:
    causes = {
        utt: "its audio does not fit its transcript" if utt in data.text else "it has no transcript"
        for utt in data.feats
        if utt not in aligned
    }
    if not aligned or len(causes) > max_skipped * len(data.feats):
        utt, cause = next(iter(causes.items()))
        raise InputError(
            f"{data.path}: only {len(aligned)} of its {len(data.feats)} utterances could be aligned "
            f"({utt}: {cause}); --max-skipped is {max_skipped}"
        )
    for utt, cause in causes.items() if each else ():
        log.warning("%s has no alignment: %s", utt, cause)


class _Trainer:
    """Every iteration aligns afresh, so that the model is all that a checkpoint needs."""

    def __init__(self, corpus: TrainingSet, jobs: Jobs, options: MonophoneOptions) -> None:
        self._corpus, self._jobs, self._options = corpus, jobs, options

    def train(self, lexicon: Lexicon, transitions: TransitionModel, work: WorkDir) -> Monophones:
        source = self._corpus.features()
        if "checkpoint" in work:
            done, model = work.load("checkpoint")
            log.info("going on from iteration %d", done)
        else:
            done, model = 0, self._first_model(lexicon, transitions, source.dim)
        self._jobs.run("compile_graphs", flat_start.compile_graphs, corpus=self._corpus, monophones=model)
        for iteration in range(done, self._options.num_iters):
            began = time.perf_counter()
            stats, counts, aligned = self.realign(model, f"acc.{iteration}")
            _report_skipped(source.data, aligned, max_skipped=1, each=False)
            size = model.gmm.progress()
            sizes = allocate(np.bincount(transitions.pdf_of[1:], counts[1:]).astype(np.int64), self._target(iteration))
            gmm = update_gmm(model.gmm, stats, sizes, np.random.default_rng(iteration))
            log_probs = update_transitions(self._corpus.model(model).transitions, counts).log_probs
            model = Monophones(gmm, model.tuples, log_probs)
            work.save("checkpoint", (iteration + 1, model))
            log.info(
                "iteration %d, monophones: log-likelihood %.4f per frame, %s, %d utterances aligned, %.1f s",
                *(iteration, stats.loglike / stats.frames, size, len(aligned), time.perf_counter() - began),
            )
        return model

    def realign(self, model: Monophones, name: str, keep: bool = False) -> tuple[GmmStatistics, np.ndarray, set[str]]:
        beams = self._options.beam, self._options.retry_beam
        results = self._jobs.run(
            name, flat_start.realign, corpus=self._corpus, monophones=model, beams=beams, keep=keep
        )
        stats, counts, aligned = zip(*results, strict=True)
        return sum(stats[1:], stats[0]), np.sum(counts, axis=0), set().union(*aligned)

    def _target(self, iteration: int) -> int:
        """The number of Gaussians after this iteration. The last never splits, since nothing would part the halves."""
        first, last = _GROWING
        progress = ((iteration + 1) / self._options.num_iters - first) / (last - first)
        share = min(progress, 1) if iteration + 1 < self._options.num_iters else 0
        return max(round(share * self._options.num_gauss), 1)

    def _first_model(self, lexicon: Lexicon, transitions: TransitionModel, dim: int) -> Monophones:
        pdfs, phone_ids = pdfs_by_phone(transitions), lexicon.phone_ids
        spoken = {word for words in DataDir(self._corpus.data).text.values() for word in words}
        word_pdfs = {
            lexicon.word_ids[word]: [pdf for phone in phones for pdf in pdfs[phone_ids[phone]]]
            for word, phones, _ in reversed(lexicon.pronunciations)  # a word's first pronunciation wins
            if word in spoken or word == self._corpus.oov
        }
        flat, silence = Gmm.flat(transitions.num_pdfs, dim), pdfs[phone_ids[lexicon.silence_phones[0]]]
        first, *rest = self._jobs.run(
            "flat_start",
            flat_start.accumulate_evenly,
            corpus=self._corpus,
            gmm=flat,
            word_pdfs=word_pdfs,
            silence_pdfs=silence,
        )
        gmm = update_gmm(flat, sum(rest, first), np.ones(flat.num_pdfs, int), np.random.default_rng(0))
        return Monophones(gmm, transitions.tuples, transitions.log_probs)
