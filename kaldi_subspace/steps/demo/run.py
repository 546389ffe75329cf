"""The demo's stages in order. A finished one is passed over, so that the same command goes on after a stop."""

import logging
import shutil
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.options import FeatureOptions
from kaldi_subspace.hmm.options import ScoringOptions, SearchOptions
from kaldi_subspace.io.recordings import Recordings
from kaldi_subspace.io.text import read_lines, write_lines
from kaldi_subspace.models.adaptation.options import AdaptOptions
from kaldi_subspace.models.bshmm.options import BshmmOptions
from kaldi_subspace.models.mfa.options import MfaOptions
from kaldi_subspace.models.options import UbmOptions
from kaldi_subspace.models.plda.options import PldaFeatureOptions, PldaOptions
from kaldi_subspace.models.sgmm.options import SgmmOptions, StateOptions
from kaldi_subspace.steps.analysis.files import NAME as ANALYSIS_FILE
from kaldi_subspace.steps.decoding.decode import decode
from kaldi_subspace.steps.decoding.options import DecodeOptions
from kaldi_subspace.steps.demo.corpus import RawCorpus
from kaldi_subspace.steps.demo.options import DemoOptions
from kaldi_subspace.steps.demo.report import report, write_page
from kaldi_subspace.steps.demo.synthetic import synthesise_corpus
from kaldi_subspace.steps.demo.targets import analyze_targets, make_targets
from kaldi_subspace.steps.options import JobOptions, RunOptions
from kaldi_subspace.steps.preparation.bootstrap import bootstrap
from kaldi_subspace.steps.preparation.files import claimed, scp_name
from kaldi_subspace.steps.preparation.make_features import make_features
from kaldi_subspace.steps.preparation.options import LangOptions, MonophoneOptions, StorageOptions
from kaldi_subspace.steps.running.work_dir import fingerprint
from kaldi_subspace.steps.training.bshmm import train_bshmm
from kaldi_subspace.steps.training.corpus import Corpus
from kaldi_subspace.steps.training.mfa import train_mfa
from kaldi_subspace.steps.training.plda import train_plda
from kaldi_subspace.steps.training.sgmm import train_sgmm
from kaldi_subspace.steps.training.ubm import train_ubm

log = logging.getLogger(__name__)

_HIGHEST_RATE = 16000
_SEARCH = SearchOptions(lattice_beam=4.0)


def demo(directory: Path, options: DemoOptions, jobs: JobOptions) -> list[str]:
    """Returns the table, which is also written to `RESULTS`, beside `report.html`."""
    if "," in scp_name(directory):
        raise InputError(f"{directory.absolute()}: Kaldi's tables cannot be written to a path with a comma")
    if options.corpus and directory.resolve().is_relative_to(options.corpus.resolve()):
        raise InputError(f"{directory}: is within the corpus; name a directory outside it")
    given = RawCorpus.read(options.corpus) if options.corpus else None
    with claimed(directory, "demo"):
        _check_same_corpus(directory, options, given)
        if given is None:
            synthesise = partial(synthesise_corpus, directory / "corpus", options)
            _stage("synthesising speech", directory / "corpus/lexicon.txt", synthesise)
        corpus = _prepare(directory, given or RawCorpus.read(directory / "corpus"), options, jobs)
        exp, test = directory / "exp", directory / "data/test"
        systems = list(dict.fromkeys(["gmm", *options.families]))
        for name in systems:
            if name != "gmm":
                _stage(
                    f"training the {name.upper()}", exp / name / "final.mdl", partial(_train, name, corpus, exp, jobs)
                )
            out, settings = exp / name / "decode", (DecodeOptions(decoder="builtin"), _SEARCH, ScoringOptions())
            work = partial(decode, exp / "gmm/graph", test, out, *settings, jobs, AdaptOptions())
            _stage(f"decoding with the {name.upper()}", out / "scoring_kaldi/best_wer", work)
        summary = exp / "targets/summary"
        _stage("making soft targets", summary, lambda: write_lines(summary, [make_targets(corpus, summary.parent)]))
        measure = partial(analyze_targets, corpus, exp / "targets", exp / "analysis")
        _stage("analysing the GMM's posteriors", exp / "analysis" / ANALYSIS_FILE, measure)
        log.info("== writing the report")
        write_page(directory, systems, options.corpus)
        lines = report(directory, systems, options.corpus)
        write_lines(directory / "RESULTS", lines)
    return lines


def _stage(title: str, result: Path, work: Callable[[], object]) -> None:
    """`result` is the last file that `work` writes."""
    if result.exists():
        log.info("== %s: done before", title)
    else:
        log.info("== %s", title)
        work()


def _check_same_corpus(directory: Path, options: DemoOptions, given: RawCorpus | None) -> None:
    identity = fingerprint((replace(options, families=(), corpus=None), given), given.files() if given else ())
    path = directory / ".corpus"
    if path.exists() and read_lines(path) != [identity]:
        if (directory / "exp/gmm/final.mdl").exists():
            raise InputError(f"{directory}: holds a demo of another corpus, options or version; name a new directory")
        for name in ("corpus", "data"):  # nothing was trained, as after an error that the user has since put right
            shutil.rmtree(directory / name, ignore_errors=True)
    write_lines(path, [identity])


def _prepare(directory: Path, raw: RawCorpus, options: DemoOptions, jobs: JobOptions) -> Corpus:
    train, test, lang, gmm = (directory / name for name in ("data/train", "data/test", "data/lang", "exp/gmm"))

    def features() -> None:
        raw.write_split(train, test, options.test_share, options.seed)
        recordings = Recordings(train)
        rate = min(recordings.read(next(iter(recordings.entries))).rate, _HIGHEST_RATE)
        settings = FeatureOptions(sample_frequency=rate, allow_downsample=True, allow_upsample=True, use_energy=False)
        for data in (test, train):
            make_features(data, settings, StorageOptions(channel=0), jobs)

    _stage("making features", train / "feats.scp", features)
    # The synthetic words are drawn independently, so a bigram could only learn noise.
    language = LangOptions(arpa=raw.arpa) if options.corpus else LangOptions(lm_order=1)
    work = partial(bootstrap, train, raw.lexicon, lang, gmm, language, MonophoneOptions(), jobs)
    _stage("training the GMM from a flat start", gmm / "final.mdl", work)
    return Corpus.open(train, lang, gmm)


def _train(family: str, corpus: Corpus, exp: Path, jobs: JobOptions) -> None:
    """With the defaults of the `train-*` commands. The MFA and the SGMM share a UBM."""
    out, ubm, run = exp / family, exp / "ubm/final.ubm", RunOptions()
    if family in ("mfa", "sgmm") and not ubm.exists():
        train_ubm(None, [corpus], ubm.parent, UbmOptions(), jobs, run)
    if family == "mfa":
        train_mfa(corpus, out, ubm, MfaOptions(), jobs, run)
    elif family == "sgmm":
        train_sgmm([corpus], out, ubm, SgmmOptions(), StateOptions(), jobs, run)
    elif family == "plda":
        train_plda(corpus, out, PldaFeatureOptions(), PldaOptions(), jobs, run)
    else:
        train_bshmm(corpus, out, BshmmOptions(), jobs, run)
