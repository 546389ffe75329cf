"""Tables made from an experiment's directories: pdfs, phones, lattice posteriors and finished features."""

import logging
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import FeaturePipeline
from kaldi_subspace.features.source import FeatureSource
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.posterior import Posterior
from kaldi_subspace.io.specifiers import is_table_name
from kaldi_subspace.io.streams import open_output
from kaldi_subspace.io.symbols import read_symbols
from kaldi_subspace.io.tables import read_table, write_table
from kaldi_subspace.io.text import encode
from kaldi_subspace.steps.alignments import AlignmentDir, read_transitions
from kaldi_subspace.steps.archives import job_archives, read_archives
from kaldi_subspace.steps.tables.options import LatticeScaleOptions, PhoneOptions

log = logging.getLogger(__name__)


def _write(wspecifier: str, kind: str, entries: Iterable[tuple[str, Any]], compress: str | None = None) -> None:
    count = 0
    with write_table(wspecifier, kind, compress=compress) as writer:
        for utt, value in entries:
            writer[utt] = value
            count += 1
    log.log(logging.INFO if count else logging.WARNING, "wrote %d utterances to %s", count, wspecifier)


def ali_to_pdf(ali_dir: Path, wspecifier: str) -> None:
    _write(wspecifier, "int-vector", AlignmentDir(ali_dir).pdf_ids())


def _phone_names(alignments: AlignmentDir) -> dict[int, str]:
    path = alignments.path / "phones.txt"
    names = {number: name for name, number in read_symbols(path).items()}
    if unnamed := [phone for phone in alignments.transitions.phones if phone not in names]:
        raise InputError(f"{path}: has no name for phone {unnamed[0]} of {alignments.path / 'final.mdl'}")
    return names


def _write_ctm(wxfilename: str, segments: Iterable[tuple[str, list[tuple[Any, int]]]], shift: float) -> None:
    """Lines of: utterance, channel, start and duration in seconds, phone."""
    decimals = next((digits for digits in range(3, 6) if round(shift, digits) == shift), 6)
    count = 0
    with open_output(wxfilename) as output:
        for utt, phones in segments:
            lines, start = [], 0
            for phone, frames in phones:
                lines.append(f"{utt} 1 {start * shift:.{decimals}f} {frames * shift:.{decimals}f} {phone}\n")
                start += frames
            output.write(encode("".join(lines)))
            count += 1
    log.info("wrote %d utterances to %s", count, wxfilename)


def ali_to_phones(ali_dir: Path, output: str, options: PhoneOptions) -> None:
    alignments = AlignmentDir(ali_dir)
    names = _phone_names(alignments) if options.names else {}
    segments = (
        (utt, [(names.get(phone, phone), frames) for phone, frames in alignments.transitions.split_to_phones(ids)])
        for utt, ids in alignments.transition_ids()
    )
    if options.ctm_output:
        _write_ctm(output, segments, options.frame_shift)
    elif options.write_lengths:
        _write(output, "int-pairs", ((utt, np.array(phones, np.int32)) for utt, phones in segments))
    else:
        sequences = (
            (utt, [phone for phone, frames in phones for _ in range(frames if options.per_frame else 1)])
            for utt, phones in segments
        )
        _write(output, "tokens" if options.names else "int-vector", sequences)


def lattice_to_post(model: Path, lattices: str, wspecifier: str, scales: LatticeScaleOptions) -> None:
    """`model` is a model file or its directory. `lattices` is a table, or a directory of lat.JOB.gz."""
    from kaldi_subspace.hmm.lattice_posteriors import pdf_posteriors  # loads numba and scipy

    transitions = read_transitions(model / "final.mdl" if model.is_dir() else model)
    entries: Iterable[tuple[object, str, Any]]
    if not is_table_name(lattices) and Path(lattices).is_dir():
        entries = read_archives(job_archives(Path(lattices), "lat"), "lattice")
    else:
        entries = ((lattices, utt, lattice) for utt, lattice in read_table(lattices, "lattice"))

    def posteriors() -> Iterator[tuple[str, Posterior]]:
        for source, utt, lattice in entries:
            try:
                posterior = pdf_posteriors(lattice, transitions, scales.acoustic_scale, scales.lm_scale)
            except InputError as error:
                raise InputError(f"{source}: {utt}: {error}") from None
            if not len(posterior):
                log.warning("%s: %s: the lattice is empty, so its posterior has no frames", source, utt)
            yield utt, posterior

    _write(wspecifier, "posterior", posteriors())


def dump_features(
    model_dir: Path, data: Path, wspecifier: str, transform_dir: Path | None = None, compress: str | None = None
) -> None:
    pipeline = FeaturePipeline.from_dir(model_dir)
    if not any((model_dir / name).exists() for name in ("final.mdl", "final.mat", "cmvn_opts", "delta_opts")):
        raise InputError(f"{model_dir}: is not a model directory: it has no final.mdl, final.mat or cmvn_opts")
    source = FeatureSource(DataDir(data), pipeline, transform_dir)
    source.check()
    _write(wspecifier, "matrix", source.read(), compress)
