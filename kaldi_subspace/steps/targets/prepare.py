"""The hand-off stage: from a teacher's directory to a targets directory."""

import dataclasses
import logging
import shutil
import tempfile
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np

from kaldi_subspace.enhance.options import SubspaceOptions, TargetOptions, WorkOptions
from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import check_not_an_input
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.objects import write_object
from kaldi_subspace.io.tables import read_table, write_table
from kaldi_subspace.io.text import read_keyed_lines, read_lines, write_lines
from kaldi_subspace.io.tokens import write_tokens
from kaldi_subspace.steps.alignments import AlignmentDir
from kaldi_subspace.steps.model_files import copy_file
from kaldi_subspace.steps.networks.options import HandOffOptions, MethodOptions, TeacherOptions
from kaldi_subspace.steps.options import JobOptions
from kaldi_subspace.steps.running.jobs import Job, Jobs, stop_abandoned_jobs
from kaldi_subspace.steps.running.work_dir import WorkDir, feature_files, fingerprint, locked
from kaldi_subspace.steps.targets.directory import (
    TargetsDir,
    check_same_pdfs,
    covered_utterances,
    read_pdf_model,
)
from kaldi_subspace.steps.targets.fit_subspaces import fit_subspaces
from kaldi_subspace.steps.targets.soft_targets import make_plain_targets, make_soft_targets
from kaldi_subspace.steps.targets.teachers import Teacher, as_rspecifier

log = logging.getLogger(__name__)

_LABELLING = ".labelling"  # the finished jobs of an unfinished run
_SUBSPACES = "subspaces.npz"


def prepare_targets(
    data_dir: Path,
    ali_dir: Path,
    teacher_dirs: Sequence[Path],
    targets_dir: Path,
    method: MethodOptions,
    options: HandOffOptions,
    teacher_options: TeacherOptions,
    job_options: JobOptions,
) -> None:
    """The teacher runs twice, to fit and to project, since its dense outputs are too large to keep."""
    data, transitions = DataDir(data_dir), read_pdf_model(ali_dir)
    check_not_an_input(targets_dir, [data_dir, ali_dir, *teacher_dirs, options.base_targets])
    if "," in str(targets_dir.absolute()):
        raise InputError(f"{targets_dir.absolute()}: Kaldi's tables cannot be written to a path with a comma")
    teachers = [Teacher(path, ali_dir, teacher_options) for path in teacher_dirs]
    for path in teacher_dirs:
        if (path / "final.mdl").exists():
            check_same_pdfs(path, transitions, ali_dir)
    entries: dict[str, str] = {}
    counts = np.full(transitions.num_pdfs, 0.5)
    if options.base_targets:
        base = TargetsDir(options.base_targets, transitions, ali_dir)
        entries, counts = read_keyed_lines(base.scp), base.counts.astype(np.float64)
    enhanced = method.method != "plain"
    alignments = AlignmentDir(ali_dir) if enhanced else None
    archives = list(alignments.archives) if alignments else []
    utts = _utterances_to_label(data, alignments, entries, options)

    with locked(targets_dir):
        stop_abandoned_jobs(targets_dir / "log")
        for abandoned in targets_dir.glob(".split-*"):
            shutil.rmtree(abandoned, ignore_errors=True)
        inputs = feature_files(data) + [path for teacher in teachers for path in teacher.input_files()]
        identity = fingerprint([method, teacher_options, options.solver, sorted(utts)], inputs + archives)
        fitting = WorkDir(targets_dir / ".fitting", identity, afresh=False)
        with tempfile.TemporaryDirectory(prefix=".split-", dir=targets_dir) as temporary:
            split = _Split(Path(temporary).absolute(), data, teachers, alignments)
            _check_outputs(split, utts, transitions.num_pdfs, ali_dir)
            runs = [run for run in data.split(job_options.nj) if utts & set(run)]
            parts = [split.part([utt for utt in run if utt in utts]) for run in runs]
            work = WorkOptions(memory=options.memory, solver=options.solver, max_skipped=1)
            subspaces = targets_dir / _SUBSPACES if enhanced else None
            if subspaces and options.stage <= 0:
                whole = split.part([utt for utt in data.feats if utt in utts])
                _fit(whole, subspaces, fitting.path, method, work, job_options)
            identity = fingerprint([identity, options.precision, runs], [targets_dir / _SUBSPACES])
            labelling = WorkDir(targets_dir / _LABELLING, identity, afresh=False)
            (targets_dir / "targets.scp").unlink(missing_ok=True)
            for archive in targets_dir.glob("targets.*.ark"):
                if f"make_{archive.stem}" not in labelling:
                    archive.unlink()
            with Jobs(dataclasses.replace(job_options, nj=len(parts)), targets_dir / "log") as jobs:
                results = jobs.resume(
                    labelling.path,
                    "make_targets",
                    _targets_job,
                    parts=parts,
                    targets_dir=targets_dir.absolute(),
                    subspaces=subspaces,
                    options=TargetOptions(precision=options.precision, temperature=method.temperature),
                    work=work,
                )
        for result in results:
            entries |= result["entries"]
            counts += result["counts"]
        if not utts <= entries.keys():  # Kaldi's tools drop an utterance with only a warning
            covered_utterances(data, entries.__contains__, f"{teacher_dirs[0]}: no targets", options.max_skipped)

        with write_tokens(targets_dir / "final.mdl") as writer:
            transitions.write(writer)
        copy_file(ali_dir / "tree", targets_dir / "tree")
        write_object(targets_dir / "counts", counts, binary=False)
        ordered = sorted(entries, key=lambda utt: utt.encode(errors="surrogateescape"))
        write_lines(targets_dir / "targets.scp", [f"{utt} {entries[utt]}" for utt in ordered])
        labelling.remove()
        fitting.remove()
    frames, size, entropy = (sum(result[name] for result in results) for name in ("frames", "size", "entropy"))
    log.info(
        f"{targets_dir}: {len(entries)} utterances; the {frames} new frames have {size / frames:.2f} entries a frame "
        f"and an entropy of {entropy / frames:.3f} bits"
    )


def _utterances_to_label(
    data: DataDir, alignments: AlignmentDir | None, labelled: Collection[str], options: HandOffOptions
) -> set[str]:
    utts = set(data.feats)
    if alignments:
        usable = {utt for utt, ids in alignments.transition_ids() if len(ids)}.union(labelled)
        utts = set(
            covered_utterances(data, usable.__contains__, f"{alignments.path}: no alignment", options.max_skipped)
        )
    if not (utts := utts.difference(labelled)):
        raise InputError(f"{options.base_targets}: already has targets for all of {data.path}")
    return utts


class _Split:
    """Writes the subsets of the data that teachers and jobs read. The inputs may be read-only."""

    def __init__(
        self, directory: Path, data: DataDir, teachers: list[Teacher], alignments: AlignmentDir | None
    ) -> None:
        self.teachers = teachers
        self._directory, self._data, self._alignments = directory, data, alignments
        self._teacher_of = _teacher_of_each_speaker(data, teachers)

    def of_teacher(self, teacher: Teacher, utts: Collection[str]) -> list[str]:
        return [utt for utt in utts if self._teacher_of[self._data.utt2spk[utt]] is teacher]

    def posteriors(self, utts: list[str]) -> str:
        shares = [(teacher, self.of_teacher(teacher, utts)) for teacher in self.teachers]
        return as_rspecifier([teacher.pipeline(self._subset(own)) for teacher, own in shares if own])

    def part(self, utts: list[str]) -> tuple[str, str]:
        """Rspecifiers of these utterances' posteriors and pdf-ids."""
        path = Path(tempfile.mkdtemp(dir=self._directory)) / "pdfs.ark"
        if self._alignments:
            wanted = set(utts)
            with write_table(path, "int-vector") as writer:
                for utt, pdfs in self._alignments.pdf_ids():
                    if utt in wanted:
                        writer[utt] = pdfs
        return self.posteriors(utts), f"ark:{path}"

    def _subset(self, utts: list[str]) -> Path:
        data, directory = self._data, Path(tempfile.mkdtemp(dir=self._directory))
        spk2utt: dict[str, list[str]] = {}
        for utt in utts:
            spk2utt.setdefault(data.utt2spk[utt], []).append(utt)
        write_lines(directory / "feats.scp", [f"{utt} {data.feats[utt]}" for utt in utts])
        write_lines(directory / "utt2spk", [f"{utt} {data.utt2spk[utt]}" for utt in utts])
        write_lines(directory / "spk2utt", [" ".join([speaker, *own]) for speaker, own in spk2utt.items()])
        if (data.path / "cmvn.scp").exists():
            copy_file(data.path / "cmvn.scp", directory / "cmvn.scp")
        return directory


def _teacher_of_each_speaker(data: DataDir, teachers: list[Teacher]) -> dict[str, Teacher]:
    """Among several teachers, the first that held the speaker out of its training."""
    if len(teachers) == 1:
        return dict.fromkeys(data.spk2utt, teachers[0])
    chosen: dict[str, Teacher] = {}
    for teacher in teachers:
        for speaker in read_lines(teacher.path / "held_out_speakers"):
            chosen.setdefault(speaker.strip(), teacher)
    if unclaimed := [speaker for speaker in data.spk2utt if speaker not in chosen]:
        raise InputError(f"{data.path}: speaker {unclaimed[0]} is in no teacher's held_out_speakers")
    return chosen


def _check_outputs(split: _Split, utts: set[str], num_pdfs: int, ali_dir: Path) -> None:
    """Kaldi keeps a network apart from its transition model, so try each on one utterance."""
    for teacher in split.teachers:
        if teacher.kind != "torch" and (own := split.of_teacher(teacher, sorted(utts))):
            for utt, outputs in read_table(split.posteriors(own[:1]), "matrix"):
                if outputs.shape[1] != num_pdfs:
                    raise InputError(
                        f"{teacher.path}: {utt}: has {outputs.shape[1]} outputs, but {ali_dir} has {num_pdfs} pdfs"
                    )


def _fit(
    part: tuple[str, str], subspaces: Path, kept: Path, method: MethodOptions, work: WorkOptions, jobs: JobOptions
) -> None:
    """One job, with --nj threads."""
    cmd = jobs.cmd and f"{jobs.cmd} --num-threads {jobs.nj}"
    with Jobs(JobOptions(cmd=cmd), subspaces.parent / "log") as job:
        options = SubspaceOptions(**dataclasses.asdict(method))
        work = dataclasses.replace(work, nj=jobs.nj)
        job.resume(kept, "fit_subspaces", _fit_job, part=part, subspaces=subspaces, options=options, work=work)


def _fit_job(job: Job, part: tuple[str, str], subspaces: Path, options: SubspaceOptions, work: WorkOptions) -> None:
    fit_subspaces(*part, subspaces, options, work)


def _targets_job(
    job: Job,
    parts: list[tuple[str, str]],
    targets_dir: Path,
    subspaces: Path | None,
    options: TargetOptions,
    work: WorkOptions,
) -> dict:
    posteriors, pdfs = parts[job.number - 1]
    scp = targets_dir / _LABELLING / f"targets.{job.number}.scp"
    output = f"ark,scp:{targets_dir}/targets.{job.number}.ark,{scp}"
    if subspaces:
        summary = make_soft_targets(subspaces, posteriors, pdfs, output, options, work)
    else:
        summary = make_plain_targets(posteriors, output, options)
    entries = read_keyed_lines(scp)
    scp.unlink()
    figures = {"frames": int(summary.frames), "size": int(summary.entries), "entropy": float(summary.entropy)}
    return {"entries": entries, "counts": summary.counts.tolist(), **figures}
