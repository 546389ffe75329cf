"""The decoding stage: check that the parts belong together, make lattices, and score them."""

import logging
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import transform_files, transforms_in
from kaldi_subspace.hmm.graph import SearchGraph
from kaldi_subspace.hmm.options import ScoringOptions, SearchOptions
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.fst import read_fst
from kaldi_subspace.io.symbols import read_symbols
from kaldi_subspace.io.text import read_lines
from kaldi_subspace.models.adaptation.options import AdaptOptions
from kaldi_subspace.steps.alignments import read_transitions
from kaldi_subspace.steps.combining.acoustics import combined_if_needed
from kaldi_subspace.steps.decoding.adapt import Passes
from kaldi_subspace.steps.decoding.one_pass import Acoustics, choose_decoder, forget_passes
from kaldi_subspace.steps.decoding.options import DecodeOptions
from kaldi_subspace.steps.options import JobOptions
from kaldi_subspace.steps.running.jobs import Jobs
from kaldi_subspace.steps.running.work_dir import locked
from kaldi_subspace.steps.scoring.score import check_references, score

log = logging.getLogger(__name__)


def decode(
    graph_dir: Path,
    data_dir: Path,
    decode_dir: Path,
    options: DecodeOptions,
    search: SearchOptions,
    scoring: ScoringOptions,
    job_options: JobOptions,
    adaptation: AdaptOptions,
) -> str | None:
    """Returns the line of `scoring_kaldi/best_wer`, if there was anything to score."""
    data = DataDir(data_dir)
    scored = not options.skip_scoring and (data.path / "text").exists()
    if scored:
        check_references(data)
    summary = f"kept the lattices in {decode_dir}"
    if options.stage < 2:
        decoder = choose_decoder(options.decoder)
        acoustics = Acoustics(data.path, _model_path(decode_dir, options), options.transform_dir)
        passes = Passes.plan(combined_if_needed(acoustics, options.member_dirs), decode_dir, adaptation)
        check_inputs(passes.acoustics, graph_dir)
        if not adaptation.use_fmllr:
            _check_job_count(decode_dir, job_options.nj)
    elif not decode_dir.is_dir():
        raise InputError(f"{decode_dir}: no such directory")
    with locked(decode_dir):
        if options.stage < 2:
            with Jobs(job_options, decode_dir / "log") as jobs:
                summary = passes.run(jobs, graph_dir, decode_dir, search, decoder)
        best = score(data, graph_dir, decode_dir, scoring, search.acwt) if scored else None
        forget_passes(decode_dir / "log")
    if not scored and not options.skip_scoring:
        log.info("%s has no text, so the lattices are not scored", data.path)
    log.info("%s", summary)
    return best


def _model_path(decode_dir: Path, options: DecodeOptions) -> Path:
    path = (options.model_dir or decode_dir.parent) / f"{options.iter or 'final'}.mdl"
    if not path.is_file():
        found = options.model_dir or path.with_name("final.mdl").exists()
        hint = "" if found else "; put <decode-dir> inside the model's directory, or give --model-dir"
        raise InputError(f"{path}: no such file{hint}")
    return path


def _check_job_count(decode_dir: Path, count: int) -> None:
    """Decoding rewrites `num_jobs`, which also counts any transforms in the directory."""
    stem = transforms_in(decode_dir)
    if stem and (held := len(transform_files(decode_dir, stem))) != count:
        raise InputError(
            f"{decode_dir}: holds {stem}.1 to {stem}.{held}, which a num_jobs of {count} would miscount; "
            f"decode into another directory, or give --nj {held}"
        )


def check_inputs(acoustics: Acoustics, graph_dir: Path) -> None:
    """Refuse a model, a graph and features that do not belong together, before any long work."""
    check_graph(graph_dir, acoustics.model_path, read_transitions(acoustics.model_path))
    check_features(acoustics)


def check_features(acoustics: Acoustics) -> None:
    model, source = acoustics.model(), acoustics.features()
    if source.dim != model.dim:
        raise InputError(
            f"{source.data.path}: its features have dimension {source.dim} after the pipeline, "
            f"but {acoustics.model_path} has {model.dim}"
        )
    source.check()


def check_graph(graph_dir: Path, model_path: Path, transitions: TransitionModel) -> None:
    graph = graph_dir / "HCLG.fst"
    if not graph.is_file():
        raise InputError(f"{graph}: no such file; make the graph with utils/mkgraph.sh")
    _check_phones(graph_dir / "phones.txt", model_path.parent / "phones.txt")
    stated = graph_dir / "num_pdfs"
    count = " ".join(read_lines(stated)).strip() if stated.exists() else ""
    if count and count != str(transitions.num_pdfs):
        raise InputError(
            f"{graph_dir}: the graph is from another tree: it has {count} pdfs, "
            f"but {model_path} has {transitions.num_pdfs}"
        )
    fst = read_fst(graph)
    SearchGraph(fst, transitions, str(graph))
    words = graph_dir / "words.txt"
    if len(unknown := fst.olabel[~np.isin(fst.olabel, [0, *read_symbols(words).values()])]):
        raise InputError(f"{words}: has no word with id {unknown[0]}, which {graph} outputs")


def _check_phones(graph_phones: Path, model_phones: Path) -> None:
    """Disambiguation symbols may differ, since they depend on the lexicon."""
    if not (graph_phones.exists() and model_phones.exists()):
        return
    ours, theirs = read_symbols(graph_phones), read_symbols(model_phones)
    for phone in ours | theirs:
        if not phone.startswith("#") and ours.get(phone) != theirs.get(phone):
            raise InputError(
                f"{graph_phones}: the graph is from another phone set: {phone} is {ours.get(phone, 'absent')} here, "
                f"but {theirs.get(phone, 'absent')} in {model_phones}"
            )
