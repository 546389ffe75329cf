"""One pass of decoding: from each speaker's model and features to lat.JOB.gz."""

import logging
import os
import shutil
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import FeaturePipeline, transform_files
from kaldi_subspace.features.source import FeatureSource
from kaldi_subspace.hmm.best_path import best_path
from kaldi_subspace.hmm.determinize import determinize
from kaldi_subspace.hmm.graph import SearchGraph
from kaldi_subspace.hmm.options import SearchOptions
from kaldi_subspace.hmm.search import BeamSearch
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.fst import read_fst
from kaldi_subspace.io.tables import write_table
from kaldi_subspace.io.text import write_lines
from kaldi_subspace.models.base import AcousticModel
from kaldi_subspace.steps.decoding.kaldi_search import PROGRAM, Found, Scores, search_with_kaldi
from kaldi_subspace.steps.decoding.shares import job_bounds, joined_archives, piece_path, share_of
from kaldi_subspace.steps.model_files import copy_file, load_model
from kaldi_subspace.steps.running.jobs import Job, Jobs
from kaldi_subspace.steps.running.work_dir import feature_files, fingerprint
from kaldi_subspace.steps.scoring.score import remove_scores

log = logging.getLogger(__name__)

_PASSES = ".passes"

Features = Iterator[tuple[str, np.ndarray]]


@dataclass(frozen=True)
class Acoustics:
    """Where a pass gets its model and features. An adapted pass is a subclass that overrides `for_speaker`."""

    data_dir: Path
    model_path: Path  # the feature pipeline is that of its directory
    transform_dir: Path | None

    def features(self) -> FeatureSource:
        return FeatureSource(
            DataDir(self.data_dir), FeaturePipeline.from_dir(self.model_path.parent), self.transform_dir
        )

    def sources(self) -> list[FeatureSource]:
        """Each pipeline that goes into `features`."""
        return [self.features()]

    def model(self) -> AcousticModel:
        return load_model(self.model_path)

    def for_speaker(self, speaker: str, model: AcousticModel, features: Features) -> tuple[AcousticModel, Features]:
        """The model and the features to decode one speaker with."""
        return model, features


def choose_decoder(wanted: str | None) -> str:
    available = shutil.which(PROGRAM) is not None
    if wanted == "kaldi" and not available:
        raise InputError(f"--decoder kaldi: {PROGRAM} is not on PATH; source the recipe's path.sh, or use builtin")
    return wanted or ("kaldi" if available else "builtin")


def decode_pass(
    jobs: Jobs, acoustics: Acoustics, graph: Path, out_dir: Path, search: SearchOptions, decoder: str
) -> str:
    """Replace the lattices of `out_dir`, and remove the scores of the old ones. Returns a line that sums it up.

    If a job fails, the old lattices and scores stay as they were. The work of each finished job is kept for the next
    run with the same inputs and options, until `forget_passes`.
    """
    started, bounds = time.monotonic(), job_bounds(DataDir(acoustics.data_dir), jobs.count)
    kept = pass_dir(jobs, acoustics, [search, decoder, bounds], [graph])
    settings = {"acoustics": acoustics, "bounds": bounds, "graph": graph, "search": search, "decoder": decoder}
    results = jobs.resume(kept, "decode", decode_job, out_dir=kept, **settings)
    counts: Counter[str] = sum(map(Counter, results), Counter())
    if not counts["decoded"]:
        raise InputError(f"{acoustics.data_dir}: none of its utterances could be decoded")
    archives = joined_archives(kept, jobs.count)
    remove_scores(out_dir)
    for stale in out_dir.glob("lat.*.gz"):
        stale.unlink()
    write_lines(out_dir / "num_jobs", [str(jobs.count)])
    publish(archives, out_dir)
    return (
        f"decoded {counts['decoded']} utterances ({counts['frames']} frames) with the {decoder} decoder in "
        f"{time.monotonic() - started:.1f} s; {counts['partial']} reached no final state, {counts['failed']} failed"
    )


def pass_dir(jobs: Jobs, acoustics: Acoustics, settings: list[Any], files: list[Path]) -> Path:
    """Where the jobs of a pass keep their work. It is the same for the same acoustics, settings and files."""
    sources = acoustics.sources()
    files = [acoustics.model_path, *files, *feature_files(sources[0].data)]
    for directory in filter(None, (source.transform_dir for source in sources)):
        files += [path for stem in ("trans", "raw_trans") for path in transform_files(directory, stem)]
    identity = fingerprint([acoustics, [source.pipeline for source in sources], *settings, jobs.count], files)
    kept = jobs.log_dir / _PASSES / identity[:16]
    kept.mkdir(parents=True, exist_ok=True)
    return kept


def publish(kept: Mapping[str, Path], out_dir: Path) -> None:
    """Each file under its new name. It also stays where it is, for a run that follows a kill."""
    for name, path in kept.items():
        try:
            os.link(path, out_dir / name)
        except OSError:  # a file system with no hard links
            copy_file(path, out_dir / name)


def forget_passes(log_dir: Path) -> None:
    """Under another name first, so that a kill cannot leave a job marked as finished without its lattices."""
    doomed = log_dir / f"{_PASSES}.removed"
    shutil.rmtree(doomed, ignore_errors=True)
    if (log_dir / _PASSES).exists():
        shutil.rmtree((log_dir / _PASSES).rename(doomed))


def decode_job(
    job: Job, acoustics: Acoustics, bounds: list[int], graph: Path, out_dir: Path, search: SearchOptions, decoder: str
) -> dict[str, int]:
    source, model = acoustics.features(), acoustics.model()
    share = share_of(source.data, bounds, job.number)
    archive_of = {utterance: archive for archive, own in share.items() for utterance in own}
    counts: Counter[str] = Counter()

    def scores() -> Iterator[Scores]:
        for speaker, own in groupby(archive_of, source.data.utt2spk.__getitem__):
            adapted, features = acoustics.for_speaker(speaker, model, source.read(list(own)))
            for utterance, feats in features:
                counts["frames"] += len(feats)
                yield Scores(utterance, len(feats), _finite(adapted, feats, f"{acoustics.model_path}: {utterance}"))

    if decoder == "kaldi":
        results = search_with_kaldi(scores(), graph, model.transitions, search, out_dir)
    else:
        results = _search(scores(), graph, model.transitions, search)
    missing, loglike = dict.fromkeys(archive_of), 0.0
    with ExitStack() as stack:
        pieces = {n: stack.enter_context(write_table(piece_path(out_dir, n, job.number), "lattice")) for n in share}
        for utterance, lattice, reached_final, narrowed in results:
            if not reached_final:
                log.warning("%s: the search reached no final state; keeping the best partial path", utterance)
            if narrowed:
                log.warning("%s: the lattice beam was narrowed to fit determinisation into memory", utterance)
            pieces[archive_of[utterance]][utterance] = lattice
            counts.update(decoded=1, partial=int(not reached_final))
            del missing[utterance]
            if path := best_path(lattice, search.acwt):
                loglike -= path.acoustic_cost
    for utterance in missing:
        log.warning("%s: %s gave no lattice; it has no frames, or every path died", utterance, PROGRAM)
    log.info(
        "job %d: %d utterances, log-likelihood %.3f per frame",
        job.number,
        counts["decoded"],
        loglike / max(counts["frames"], 1),
    )
    return {**counts, "failed": len(missing)}


def _finite(model: AcousticModel, feats: np.ndarray, where: str) -> Iterator[np.ndarray]:
    for block in model.loglike_blocks(feats) if len(feats) else ():
        if not np.isfinite(block).all():
            raise InputError(f"{where}: the model gives a log-likelihood that is NaN or infinite")
        yield block


def _search(
    scores: Iterable[Scores], graph: Path, transitions: TransitionModel, options: SearchOptions
) -> Iterator[Found]:
    search = BeamSearch(SearchGraph(read_fst(graph), transitions, str(graph)), options)
    for utterance, _, blocks in scores:
        lattice, reached_final = search.decode(blocks)
        trellis, beam = determinize(lattice, options.acwt, options.lattice_beam)
        yield Found(utterance, trellis.to_lattice(), reached_final, beam < options.lattice_beam)
