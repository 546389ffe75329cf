"""Fits senone subspaces to close-talk features, and projects distant features on them."""

import dataclasses
import logging
from collections.abc import Iterable, Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from kaldi_subspace.enhance.features import fit_frames, project_frames
from kaldi_subspace.enhance.options import FeatureSubspaceOptions, WorkOptions
from kaldi_subspace.enhance.sampling import group_by_label
from kaldi_subspace.enhance.subspaces import Subspace
from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import FeaturePipeline
from kaldi_subspace.features.source import FeatureSource
from kaldi_subspace.features.transforms import splice
from kaldi_subspace.io.atomic import check_not_an_input
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.sample_rate import sample_rate
from kaldi_subspace.sparse import spams_solver
from kaldi_subspace.sparse.arrays import dense
from kaldi_subspace.steps.alignments import AlignmentDir
from kaldi_subspace.steps.far_field.clean_features import check_same_space
from kaldi_subspace.steps.far_field.options import PairingOptions
from kaldi_subspace.steps.far_field.twins import Twins
from kaldi_subspace.steps.networks.examples import check_length
from kaldi_subspace.steps.preparation.feature_files import FeatureArchive, install_features
from kaldi_subspace.steps.preparation.files import claimed, write_speakers
from kaldi_subspace.steps.running.threads import map_in_threads
from kaldi_subspace.steps.targets.directory import covered_utterances
from kaldi_subspace.steps.targets.fit_subspaces import SenoneSamples, check_temp_dir, fit_senones
from kaldi_subspace.steps.targets.subspace_files import FeatureShape, SubspaceFile, write_subspaces

log = logging.getLogger(__name__)

_Utterance = tuple[str, np.ndarray, np.ndarray]  # key, spliced frames [T, D], pdf-ids [T]


def fit_feature_subspaces(
    data_dir: Path,
    ali_dir: Path,
    subspaces_out: Path,
    options: FeatureSubspaceOptions,
    work: WorkOptions,
    temp_dir: Path | None = None,
) -> None:
    spams_solver.is_chosen(work.solver)
    check_temp_dir(temp_dir)
    source, alignments = _static_features(data_dir, ali_dir), AlignmentDir(ali_dir)
    pdfs, fit = dict(alignments.pdf_ids()), options.for_senones()
    utts = covered_utterances(
        source.data, lambda utt: len(pdfs.get(utt, ())) > 0, f"{ali_dir}: no alignment", work.max_skipped
    )
    num_pdfs, shape = alignments.transitions.num_pdfs, FeatureShape(source.dim, options.splice, sample_rate(data_dir))
    samples = SenoneSamples(num_pdfs, fit, work.memory * 10**6 // 4, temp_dir or subspaces_out.parent, shape.width)
    with write_subspaces(subspaces_out) as writer, closing(samples.store):
        for utt, feats in source.read(utts):
            check_length(f"{ali_dir}: {utt}", len(pdfs[utt]), len(feats))
            samples.add_rows(splice(feats, shape.splice, shape.splice), pdfs[utt])
        samples.store.finish()
        writer.write_header(num_pdfs, fit, shape)
        fit_senones(samples, lambda pdf: fit_frames(dense(samples.rows(pdf)), fit, work.solver, pdf), writer, work)


def project_features(
    subspaces: Path, data_dir: Path, ali_dir: Path, out_dir: Path, pairing: PairingOptions, work: WorkOptions
) -> None:
    """Leaves a data directory with the centre frame of each projection."""
    spams_solver.is_chosen(work.solver)
    check_not_an_input(out_dir, [data_dir, ali_dir])
    source, alignments = _static_features(data_dir, ali_dir), AlignmentDir(ali_dir)
    data, budget = source.data, work.memory * 10**6
    frame_shift = data.frame_shift
    twins, pdfs = Twins(data, pairing), dict(alignments.pdf_ids())
    with SubspaceFile(subspaces, cache_bytes=budget // 4) as senones:
        shape = senones.of_features()
        check_same_space(source, shape.dim, shape.rate, subspaces)
        if senones.num_pdfs != alignments.transitions.num_pdfs:
            raise InputError(
                f"{subspaces}: has {senones.num_pdfs} pdfs, but {ali_dir} has {alignments.transitions.num_pdfs}"
            )
        lack = f"{ali_dir}: no alignment{twins.hint}"
        utts = covered_utterances(data, lambda utt: len(pdfs.get(twins[utt], ())) > 0, lack, work.max_skipped)

        def aligned() -> Iterator[_Utterance]:
            for utt, feats in source.read(utts):
                own = pdfs[twins[utt]]
                frames = twins.shared_frames(utt, len(feats), twins[utt], len(own), ali_dir)
                yield utt, splice(feats, shape.splice, shape.splice)[:frames], own[:frames]

        projector = _Projector(senones, work)
        with claimed(out_dir, "project-features"):
            projected = (entry for batch in _batches(aligned(), budget // 6) for entry in projector.project(batch))
            archive = FeatureArchive.write(out_dir / "feats.ark", projected, data.utt2spk, compress=False)
            (out_dir / "feats.scp").unlink(missing_ok=True)
            write_speakers(out_dir, {utt: data.utt2spk[utt] for utt in archive.frames})
            frames = install_features(out_dir, [archive], out_dir / "cmvn.ark", frame_shift)
    log.info(
        f"{out_dir}: {len(archive.frames)} utterances; {projector.unchanged} of the {frames} frames stayed as they "
        "were, having no subspace or an all-zero code"
    )


def _static_features(data_dir: Path, ali_dir: Path) -> FeatureSource:
    """With the CMVN of `ali_dir`, and nothing else of its pipeline."""
    pipeline = dataclasses.replace(FeaturePipeline.from_dir(ali_dir), matrix=None, delta_order=0, transforms=None)
    source = FeatureSource(DataDir(data_dir), pipeline)
    source.check()
    return source


def _batches(utterances: Iterable[_Utterance], limit: int) -> Iterator[list[_Utterance]]:
    batch, size = [], 0
    for utterance in utterances:
        batch.append(utterance)
        if (size := size + utterance[1].nbytes) >= limit:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


class _Projector:
    def __init__(self, senones: SubspaceFile, work: WorkOptions) -> None:
        self.unchanged = 0
        self._senones, self._work = senones, work

    def project(self, batch: list[_Utterance]) -> Iterator[tuple[str, np.ndarray]]:
        """Senone by senone, so that each subspace is loaded once for the batch."""
        utts, parts, alignments = zip(*batch, strict=True)
        rows, (dim, context, _) = np.concatenate(parts), self._senones.of_features()
        centres = np.empty((len(rows), dim), np.float32)

        def fill(group: tuple[Subspace | None, np.ndarray]) -> int:
            subspace, frames = group
            projected, unchanged = project_frames(rows[frames], subspace, self._senones.options, self._work.solver)
            centres[frames] = projected[:, context * dim : (context + 1) * dim]
            return unchanged

        groups = ((self._senones.get(pdf), frames) for pdf, frames in group_by_label(np.concatenate(alignments)))
        self.unchanged += sum(map_in_threads(fill, groups, self._work.nj))
        return zip(utts, np.split(centres, np.cumsum([len(part) for part in parts])[:-1]), strict=True)
