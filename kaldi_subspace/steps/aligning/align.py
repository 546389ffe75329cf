"""The alignment stage. Its directory is laid out as Kaldi's, with every file divided as Kaldi divides the data."""

import logging
from collections.abc import Iterable
from contextlib import ExitStack
from itertools import groupby
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import transform_files, transforms_in
from kaldi_subspace.io.atomic import check_not_an_input
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.fst import Fst
from kaldi_subspace.io.objects import write_object
from kaldi_subspace.io.tables import read_table, write_table
from kaldi_subspace.io.text import write_lines
from kaldi_subspace.models.adaptation.speaker_vectors import estimate_speaker_vector
from kaldi_subspace.models.base import AcousticModel, MixtureModel
from kaldi_subspace.models.sgmm.model import Sgmm
from kaldi_subspace.models.statistics import Batch
from kaldi_subspace.steps.aligning.acoustics import open_acoustics
from kaldi_subspace.steps.aligning.aligner import Aligner, Outcome, graphs_with_features
from kaldi_subspace.steps.aligning.lang import read_numbers
from kaldi_subspace.steps.aligning.options import AlignOptions, ViterbiOptions
from kaldi_subspace.steps.aligning.training_graphs import TrainingGraphs
from kaldi_subspace.steps.combining.acoustics import CombinedAcoustics, member_dir
from kaldi_subspace.steps.decoding.decode import check_features
from kaldi_subspace.steps.decoding.one_pass import Acoustics, forget_passes, pass_dir, publish
from kaldi_subspace.steps.model_files import FAMILY_FILES, clear_model_dir, copy_file, load_model, save_model
from kaldi_subspace.steps.options import JobOptions
from kaldi_subspace.steps.running.jobs import Job, Jobs
from kaldi_subspace.steps.running.work_dir import locked

log = logging.getLogger(__name__)

_COPIED = ("final.alimdl", "full.mat", "pdf2group.map", "held_out_speakers", "sample_frequency", *FAMILY_FILES)
_MARKER = ".align"

Utterance = tuple[str, Fst, np.ndarray]


def align(
    data_dir: Path,
    lang: Path,
    model_dir: Path,
    out_dir: Path,
    options: AlignOptions,
    viterbi: ViterbiOptions,
    job_options: JobOptions,
) -> None:
    acoustics, data = open_acoustics(data_dir, lang, model_dir, options, out_dir), DataDir(data_dir)
    previous_dir = options.previous_dir or model_dir
    _check_replaceable(out_dir, previous_dir)
    check_features(acoustics)
    graphs = TrainingGraphs.choose(data, lang, model_dir, previous_dir, options.graphs)
    log.info("aligning %s", graphs)
    with locked(out_dir), Jobs(job_options, out_dir / "log") as jobs:
        kept = pass_dir(jobs, acoustics, [graphs, viterbi], graphs.input_files())
        first, *rest = jobs.resume(
            kept, "align", align_job, acoustics=acoustics, graphs=graphs, out_dir=kept, options=viterbi
        )
        outcome: Outcome = sum(rest, first)
        if not outcome.aligned or len(outcome.failed) > options.max_skipped * len(data.feats):
            raise InputError(
                f"{data_dir}: only {outcome.aligned} of its {len(data.feats)} utterances could be aligned "
                f"({': '.join(outcome.failed[0])}); --max-skipped is {options.max_skipped}"
            )
        (out_dir / _MARKER).touch()
        clear_model_dir(out_dir)
        for stem in ("ali", "vecs", "gselect", *["fsts"] * (graphs.source != "phones")):
            publish({path.name: path for path in kept.glob(f"{stem}.*")}, out_dir)
        write_lines(out_dir / "failed", [f"{utt} {cause}" for utt, cause in sorted(outcome.failed)])
        write_object(out_dir / "final.occs", outcome.pdf_counts.astype(np.float32))
        copy_file(lang / "phones.txt", out_dir / "phones.txt")
        _write_model(acoustics, data, out_dir, jobs.count)
        forget_passes(out_dir / "log")
    for utt, cause in outcome.failed:
        log.warning("%s has no alignment: %s", utt, cause)
    log.info("aligned %s", outcome)


def _check_replaceable(out_dir: Path, previous_dir: Path) -> None:
    check_not_an_input(out_dir, [previous_dir], "--previous-dir")
    alignments_only = any((out_dir / name).exists() for name in (_MARKER, "log/align.1.log", "log/align_pass1.1.log"))
    if (out_dir / "final.mdl").exists() and (not alignments_only or (out_dir / "log/train.log").exists()):
        raise InputError(f"{out_dir}: holds a model, which would be replaced; remove it, or name another directory")


def _write_model(acoustics: Acoustics, data: DataDir, out_dir: Path, num_jobs: int) -> None:
    """With its pipeline and transforms; of a combination, those of the first member. `final.mdl` comes last."""
    source, model_dir, shares = acoustics.sources()[0], acoustics.model_path.parent, data.speakers_by_job(num_jobs)
    home = member_dir(acoustics.model_path, 1) if isinstance(acoustics, CombinedAcoustics) else model_dir
    source.pipeline.write(out_dir)
    write_lines(out_dir / "num_jobs", [str(num_jobs)])
    if (given := source.transform_dir) and (stem := source.pipeline.transforms or transforms_in(given)):
        matrices = dict(entry for path in transform_files(given, stem) for entry in read_table(path, "matrix"))
        _write_by_job(out_dir / stem, shares, matrices)
    copy_file(model_dir / "tree", out_dir / "tree")
    for name in _COPIED:
        (out_dir / name).unlink(missing_ok=True)
        if (home / name).exists():
            copy_file(home / name, out_dir / name)
    if isinstance(acoustics, CombinedAcoustics):
        if acoustics.vectors[0]:
            _write_by_job(out_dir / "vecs", shares, acoustics.vectors[0])
        save_model(acoustics.model().members[0], out_dir / "final.mdl")
    else:
        copy_file(acoustics.model_path, out_dir / "final.mdl")


def _write_by_job(stem: Path, shares: list[list[str]], values: dict[str, np.ndarray]) -> None:
    for job, speakers in enumerate(shares, 1):
        with write_table(stem.with_suffix(f".{job}")) as writer:
            for speaker in speakers:
                writer[speaker] = values[speaker]


def align_job(
    job: Job, acoustics: Acoustics, graphs: TrainingGraphs, out_dir: Path, options: ViterbiOptions
) -> Outcome:
    source, model, data = acoustics.features(), acoustics.model(), DataDir(acoustics.data_dir)
    speakers = data.speakers_by_job(job.count)[job.number - 1]
    utts = [utt for speaker in speakers for utt in data.spk2utt[speaker] if utt in data.feats]
    archive, aligner = out_dir / f"fsts.{job.number}.gz", Aligner(model.transitions, graphs.lang, options, str(graphs))
    aligner.outcome.failed += graphs.write(
        utts, archive, out_dir.parents[1] / f"compile_graphs.{job.number}.log"
    ).items()
    sgmm = model.density if isinstance(model, MixtureModel) and isinstance(model.density, Sgmm) else None
    estimator = _SpeakerVectors(sgmm, acoustics.model_path, graphs, options) if sgmm and sgmm.speaker_dim else None
    vectors = {speaker: np.zeros(sgmm.speaker_dim) for speaker in speakers} if sgmm and estimator else {}
    with ExitStack() as stack:
        alignments = stack.enter_context(write_table(out_dir / f"ali.{job.number}.gz", "int-vector"))
        if sgmm:  # Kaldi's discriminative training of an SGMM2 needs them
            selections = stack.enter_context(write_table(out_dir / f"gselect.{job.number}.gz", "int-vector-list"))
        for speaker, group in groupby(graphs_with_features(archive, source), lambda entry: data.utt2spk[entry[0]]):
            own: Iterable[Utterance] = group
            scorer: AcousticModel = acoustics.for_speaker(speaker, model, iter(()))[0]
            if sgmm and estimator:
                own = list(own)
                vectors[speaker] = estimator.estimate(speaker, own)
                scorer = MixtureModel(model.transitions, sgmm.for_speaker(vectors[speaker]))
            for utt, graph, feats in own:
                if (alignment := aligner.align(utt, graph, scorer.loglikes(feats))) is not None:
                    alignments[utt] = alignment
                if sgmm and len(feats):
                    selections[utt] = sgmm.ubm.gaussian_selector.select(model.checked(feats))
    if estimator:
        with write_table(out_dir / f"vecs.{job.number}", "vector") as writer:
            for speaker, vector in vectors.items():
                writer[speaker] = vector.astype(np.float32)
    log.info("job %d: %s", job.number, aligner.outcome)
    return aligner.outcome


class _SpeakerVectors:
    """Estimates each from the speech of a first alignment, by `final.alimdl` where there is one."""

    def __init__(self, sgmm: Sgmm, model_path: Path, graphs: TrainingGraphs, options: ViterbiOptions) -> None:
        first, silence = model_path.with_name("final.alimdl"), graphs.lang / "phones/silence.csl"
        self._sgmm, self._model = sgmm, load_model(first if first.exists() else model_path)
        self._aligner = Aligner(self._model.transitions, graphs.lang, options, str(graphs))
        self._is_speech = ~np.isin(self._model.transitions.phone_of, read_numbers(silence) if silence.exists() else [])

    def estimate(self, speaker: str, utterances: list[Utterance]) -> np.ndarray:
        parts = [(np.zeros((0, self._sgmm.dim), np.float32), np.zeros(0, np.int32))]
        for utt, graph, feats in utterances:
            if (alignment := self._aligner.align(utt, graph, self._model.loglikes(feats))) is not None:
                speech = self._is_speech[alignment]
                parts.append((feats[speech], self._model.transitions.pdf_of[alignment[speech]]))
        batch = Batch.aligned(*map(np.concatenate, zip(*parts, strict=True)))
        if (vector := estimate_speaker_vector(self._sgmm, batch)) is None:
            log.warning("speaker %s: %d frames of speech are too few for a vector; using zeros", speaker, len(batch))
            return np.zeros(self._sgmm.speaker_dim)
        return vector
