"""The stage that decodes the training set with a weak language model, for discriminative training."""

import logging
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.options import SearchOptions
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.tokens import write_tokens
from kaldi_subspace.steps.aligning.acoustics import open_acoustics, with_speaker_vectors
from kaldi_subspace.steps.aligning.options import DenlatOptions
from kaldi_subspace.steps.aligning.unigram_graph import make_unigram_graph
from kaldi_subspace.steps.alignments import read_transitions
from kaldi_subspace.steps.decoding.decode import check_features, check_graph
from kaldi_subspace.steps.decoding.one_pass import choose_decoder, decode_pass, forget_passes
from kaldi_subspace.steps.denlats import TRANSITIONS_FILE
from kaldi_subspace.steps.model_files import copy_file
from kaldi_subspace.steps.options import JobOptions
from kaldi_subspace.steps.running.jobs import Jobs
from kaldi_subspace.steps.running.work_dir import locked

log = logging.getLogger(__name__)


def make_denlats(
    data: Path, lang: Path, model_dir: Path, out_dir: Path, options: DenlatOptions, job_options: JobOptions
) -> None:
    decoder = choose_decoder(options.decoder)
    acoustics = open_acoustics(data, lang, model_dir, options, out_dir)
    if (out_dir / "final.mdl").exists():
        raise InputError(f"{out_dir}: holds a model; give the lattices a directory of their own")
    check_features(acoustics)
    acoustics, transitions = with_speaker_vectors(acoustics), read_transitions(acoustics.model_path)
    search = SearchOptions(options.acwt, options.beam, options.lattice_beam, options.max_active)
    graph_dir = options.graph_dir or out_dir / "dengraph"
    with locked(out_dir), Jobs(job_options, out_dir / "log") as jobs:
        if options.graph_dir is None:
            make_unigram_graph(DataDir(data), lang, model_dir, graph_dir, out_dir / "log/make_graph.log")
        check_graph(graph_dir, acoustics.model_path, transitions)
        summary = decode_pass(jobs, acoustics, graph_dir / "HCLG.fst", out_dir, search, decoder)
        with write_tokens(out_dir / TRANSITIONS_FILE) as writer:
            transitions.write(writer)
        copy_file(lang / "phones.txt", out_dir / "phones.txt")
        forget_passes(out_dir / "log")
    log.info("%s", summary)
