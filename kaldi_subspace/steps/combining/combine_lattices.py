"""Minimum Bayes risk decoding of several systems' lattices together, by Kaldi's tools. The trees may differ."""

import logging
from collections import ChainMap
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.options import ScoringOptions
from kaldi_subspace.hmm.trellis import Trellis, as_trellis
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.symbols import read_symbols
from kaldi_subspace.io.tables import open_table, read_table, write_table
from kaldi_subspace.io.text import encode
from kaldi_subspace.steps.archives import job_archives
from kaldi_subspace.steps.combining.options import LatticeCombinationOptions
from kaldi_subspace.steps.kaldi_tools import first_missing, run_tools, workshop
from kaldi_subspace.steps.options import JobOptions
from kaldi_subspace.steps.running.jobs import Job, Jobs
from kaldi_subspace.steps.running.work_dir import locked
from kaldi_subspace.steps.scoring.score import Setting, score_hypotheses

log = logging.getLogger(__name__)

_PROGRAMS = ("lattice-combine", "lattice-add-penalty", "lattice-mbr-decode")


def combine_lattices(
    data_dir: Path,
    graph_dir: Path,
    decode_dirs: Sequence[Path],
    out_dir: Path,
    options: LatticeCombinationOptions,
    scoring: ScoringOptions,
    job_options: JobOptions,
) -> str:
    """Returns the line of `scoring_kaldi/best_wer`."""
    weights, factors = options.weights_of(len(decode_dirs)), options.factors_of(len(decode_dirs))
    if missing := first_missing(_PROGRAMS):
        raise InputError(f"{missing} is not on PATH; source the recipe's path.sh, or use combine-models on one tree")
    if any(out_dir.glob("lat.*.gz")):
        raise InputError(f"{out_dir}: holds lattices, whose scores would be replaced; name another directory")
    data, words = DataDir(data_dir), graph_dir / "words.txt"
    if not data.text:
        raise InputError(f"{data_dir / 'text'}: is empty")
    spelling = {number: word for word, number in read_symbols(words).items()}
    systems = [_System(directory, factor, words) for directory, factor in zip(decode_dirs, factors, strict=True)]
    settings = [(lmwt, float(wip)) for wip in scoring.word_ins_penalty for lmwt in scoring.lm_weights(options.acwt)]
    with locked(out_dir), Jobs(job_options, out_dir / "log") as jobs, workshop(out_dir / "log", {}) as directory:
        _write_inputs(systems, directory)
        results = jobs.run("mbr", decode_settings, directory=directory, settings=settings, weights=weights)
        found = dict(ChainMap(*results))
        spelled = {s: {utt: [spelling[word] for word in text] for utt, text in found[s].items()} for s in settings}
        return score_hypotheses(data, out_dir, spelled)


class _System:
    def __init__(self, directory: Path, lmwt_factor: float, words: Path) -> None:
        tables: list[Any] = [open_table(archive, "lattice") for archive in job_archives(directory, "lat")]
        self.directory, self.lattices = directory, ChainMap(*tables)
        self._factor, self._words, self._word_ids = lmwt_factor, words, {0, *read_symbols(words).values()}

    def get(self, utt: str) -> Trellis | None:
        """With its acoustic costs on the common scale. None if it is missing or empty."""
        if utt not in self.lattices:
            return None
        lattice = self.lattices[utt]
        try:
            trellis = as_trellis(lattice)
        except InputError as error:
            raise InputError(f"{self.directory}: {utt}: {error}") from None
        if unknown := set(trellis.word.tolist()) - self._word_ids:
            raise InputError(f"{self.directory}: {utt}: has word id {min(unknown)}, which {self._words} lacks")
        scaled = replace(trellis, acoustic_cost=trellis.acoustic_cost / np.float32(self._factor))
        return scaled if trellis.num_states else None


def _write_inputs(systems: list[_System], directory: Path) -> None:
    """Sorted archives with the same keys. Where a system has no lattice, the first that has one stands in."""
    for system in systems[1:]:
        if set(system.lattices).isdisjoint(systems[0].lattices):
            raise InputError(f"{system.directory}: has none of the utterances of {systems[0].directory}")
    with ExitStack() as stack:
        writers = [stack.enter_context(write_table(directory / f"{n}.ark", "lattice")) for n in range(len(systems))]
        for utt in sorted({utt for system in systems for utt in system.lattices}, key=encode):
            present = {system: trellis for system in systems if (trellis := system.get(utt)) is not None}
            for system in systems:
                if system not in present:
                    log.warning("%s: %s has no lattice, or an empty one", system.directory, utt)
            if not present:
                continue
            leader, first = next(iter(present.items()))
            for system, writer in zip(systems, writers, strict=True):
                if (trellis := present.get(system, first)).num_frames != first.num_frames:
                    raise InputError(
                        f"{system.directory}: {utt}: the lattice has {trellis.num_frames} frames, "
                        f"but that of {leader.directory} has {first.num_frames}"
                    )
                writer[utt] = trellis.to_lattice()


def decode_settings(
    job: Job, directory: Path, settings: list[Setting], weights: tuple[float, ...]
) -> dict[Setting, dict[str, list[int]]]:
    """The penalty comes before the lattices are normalised, so that it leaves each system its weight."""
    found, shares = {}, ":".join(repr(weight / sum(weights)) for weight in weights)
    for lmwt, penalty in settings[job.number - 1 :: job.count]:
        inputs = [
            f"'ark,s,cs:lattice-add-penalty --word-ins-penalty={penalty} ark:{n}.ark ark:- |'"
            for n in range(len(weights))
        ]
        output = f"ark:words.{job.number}"
        command = (
            f"lattice-combine --inv-acoustic-scale={lmwt} --lat-weights={shares} {' '.join(inputs)} ark:- "
            f"| lattice-mbr-decode ark:- {output}"
            if len(weights) > 1
            else f"lattice-mbr-decode --acoustic-scale={1 / lmwt} {inputs[0]} {output}"
        )
        run_tools([command], directory, directory.parent / f"mbr_{lmwt}_{penalty}.log")
        entries = read_table(directory / f"words.{job.number}", "int-vector")
        found[lmwt, penalty] = {utt: words.tolist() for utt, words in entries}
    return found
