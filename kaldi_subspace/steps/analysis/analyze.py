"""The analysis stage: one pass of a model over aligned speech, into `analysis.json`."""

import filecmp
import hashlib
import logging
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, closing
from itertools import groupby
from pathlib import Path

import numpy as np
from scipy.special import softmax

from kaldi_subspace.analysis.information import PairSums, entropy, leave_one_out, measures
from kaldi_subspace.analysis.options import AnalysisOptions, ForwardBackwardOptions, ProjectionOptions, RankOptions
from kaldi_subspace.analysis.ranks import UNCHANGED
from kaldi_subspace.analysis.results import Analysis, Excerpt, Information
from kaldi_subspace.enhance.posteriors import Posteriors
from kaldi_subspace.enhance.unsupervised import scaled_loglikes
from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import FeaturePipeline, transforms_in
from kaldi_subspace.io.atomic import check_not_an_input
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.text import encode
from kaldi_subspace.sparse.arrays import spread
from kaldi_subspace.steps.alignments import AlignmentDir
from kaldi_subspace.steps.analysis.files import write_analysis
from kaldi_subspace.steps.analysis.measures import RankSamples, open_projections, too_few_frames, warn_if_unrelated
from kaldi_subspace.steps.analysis.options import ModelInputOptions
from kaldi_subspace.steps.analysis.state_posteriors import StatePosteriors
from kaldi_subspace.steps.combining.acoustics import combined_if_needed
from kaldi_subspace.steps.decoding.one_pass import Acoustics
from kaldi_subspace.steps.decoding.speakers import speaker_dim
from kaldi_subspace.steps.model_files import FAMILIES, first_token
from kaldi_subspace.steps.running.work_dir import locked
from kaldi_subspace.steps.targets.directory import check_same_pdfs, covered_utterances
from kaldi_subspace.steps.targets.enhance_posteriors import read_counts
from kaldi_subspace.steps.targets.teacher_outputs import PdfCount, read_posteriors
from kaldi_subspace.steps.targets.teachers import Teacher, as_rspecifier

log = logging.getLogger(__name__)

_PARTS = 10  # runs of utterances, which the jackknife leaves out in turn
_COUNTS = ("prior_counts", "ali_train_pdf.counts", "counts")  # a network's, with a half added

Loglikes = Iterator[tuple[str, np.ndarray]]


def analyze(
    data_dir: Path,
    ali_dir: Path,
    model_dir: Path,
    out_dir: Path,
    options: AnalysisOptions,
    search: ForwardBackwardOptions,
    chosen: ProjectionOptions,
    rank_options: RankOptions,
    inputs: ModelInputOptions,
) -> Analysis:
    data, alignments = DataDir(data_dir), AlignmentDir(ali_dir)
    check_not_an_input(out_dir, [data_dir, ali_dir, model_dir])
    if model_dir.is_dir() and not (model_dir / "final.mdl").exists():
        raise InputError(f"{model_dir}: has no final.mdl; has its training finished?")
    check_same_pdfs(model_dir, alignments.transitions, ali_dir)
    aligned = _choose_utterances(data, alignments, options)
    num_pdfs, size = PdfCount(), alignments.transitions.num_pdfs
    num_pdfs.agree(size, ali_dir / "final.mdl")
    counts = _counts(model_dir, options.counts, num_pdfs)
    log_priors = np.log(counts / counts.sum()).astype(np.float32)
    states = StatePosteriors(model_dir / "final.mdl", search)
    part_of = {utt: number * min(_PARTS, len(aligned)) // len(aligned) for number, utt in enumerate(aligned)}
    last_of, shown = {part: utt for utt, part in part_of.items()}, list(aligned)[len(aligned) // 2]
    if _is_kaldis_network(model_dir):
        scores = _from_kaldis_network(Teacher(model_dir, ali_dir, inputs), data, aligned, counts, num_pdfs)
    else:
        scores = _from_model(model_dir, data, aligned, ali_dir, inputs)

    with ExitStack() as stack:
        projections = open_projections(chosen, num_pdfs, stack)
        stack.enter_context(locked(out_dir))
        samples = stack.enter_context(closing(RankSamples(size, rank_options, out_dir)))
        names = [UNCHANGED, *(projection.name for projection in projections)]
        sums = {name: [PairSums() for _ in set(part_of.values())] for name in names}
        for utt, loglikes in scores:
            if len(loglikes) != len(pdfs := aligned[utt]):
                raise InputError(f"{data.path}: {utt}: {len(loglikes)} frames, but {len(pdfs)} in {ali_dir}")
            sums[UNCHANGED][part_of[utt]].add(states.of(loglikes, model_dir, utt), pdfs)
            posteriors = softmax(search.acwt * loglikes + log_priors, axis=1)
            samples.add(Posteriors(posteriors), pdfs)
            forms = {UNCHANGED: posteriors}
            for projection in projections:
                forms[projection.name] = enhanced = projection(posteriors, pdfs)
                rescored = scaled_loglikes(enhanced, counts) / search.acwt
                sums[projection.name][part_of[utt]].add(states.of(rescored, model_dir, utt), pdfs)
            if utt == last_of[part_of[utt]]:
                for parts in sums.values():
                    parts[part_of[utt]].shrink()
            if utt == shown:
                excerpt = Excerpt.cut(utt, forms, pdfs)
        states.warn()
        warn_if_unrelated(sums[UNCHANGED][0], ali_dir)
        information = {name: _information(sums.pop(name)) for name in names}
        ranks = samples.measure(projections)
        if rank_options.max_senones and not len(ranks.senones):
            log.warning("no ranks are measured: %s", too_few_frames(rank_options))
        occupancy = np.bincount(np.concatenate(list(aligned.values())))
        sizes = len(aligned), int(occupancy.sum()), size
        analysis = Analysis(
            str(model_dir), str(data_dir), _digest(aligned), *sizes, entropy(occupancy), information, ranks, excerpt
        )
        write_analysis(out_dir, analysis)
    log.info("analysed %s on %d utterances (%d frames), into %s", model_dir, *sizes[:2], out_dir)
    return analysis


def _choose_utterances(data: DataDir, alignments: AlignmentDir, options: AnalysisOptions) -> dict[str, np.ndarray]:
    """Their pdf-ids, in the data's order. The alignments are read twice, so that only these are held."""
    usable = {utt for utt, ids in alignments.transition_ids() if len(ids)}
    utts = covered_utterances(data, usable.__contains__, f"{alignments.path}: no alignment", options.max_skipped)
    wanted = dict.fromkeys(utts[position] for position in spread(len(utts), options.max_utts))
    found = {utt: pdfs for utt, pdfs in alignments.pdf_ids() if utt in wanted}
    return {utt: found[utt] for utt in wanted}


def _digest(aligned: dict[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for utt, pdfs in aligned.items():
        digest.update(encode(utt) + pdfs.astype("<i4").tobytes())
    return digest.hexdigest()[:16]


def _is_kaldis_network(model_dir: Path) -> bool:
    """Beside an nnet1 network, `final.mdl` may be the GMM, kept for its transitions."""
    return (model_dir / "final.nnet").exists() or first_token(model_dir / "final.mdl") not in FAMILIES


def _counts(model_dir: Path, given: Path | None, num_pdfs: PdfCount) -> np.ndarray:
    """[num_pdfs], with a half added. Gaussian likelihoods do without counts: their priors are then equal."""
    paths = [given] if given else [path for name in (*_COUNTS, "final.occs") if (path := model_dir / name).exists()]
    if not paths:
        if _is_kaldis_network(model_dir):
            raise InputError(f"{model_dir}: has no pdf counts for the priors ({', '.join(_COUNTS)}); give --counts")
        log.warning("%s has no pdf counts, so its frames' posteriors take equal priors; see --counts", model_dir)
        return np.ones(num_pdfs.value or 0)
    counts = read_counts(paths[0])
    num_pdfs.agree(len(counts), paths[0])
    return counts + 0.5 if paths[0].name == "final.occs" else np.maximum(counts, 0.5)


def _from_kaldis_network(
    teacher: Teacher, data: DataDir, utts: Iterable[str], counts: np.ndarray, num_pdfs: PdfCount
) -> Loglikes:
    missing = dict.fromkeys(utts)
    for utt, posteriors in read_posteriors(as_rspecifier([teacher.pipeline(data.path)]), num_pdfs, 1.0):
        if utt in missing:
            del missing[utt]
            yield utt, scaled_loglikes(posteriors.probabilities, counts)
    if missing:
        raise InputError(f"{teacher.path}: gave no output for {len(missing)} utterances, such as {next(iter(missing))}")


def _default_transforms(model_dir: Path, ali_dir: Path) -> Path | None:
    """The model that made the alignments gets their transforms, even if its directory has lost its own."""
    homes = list(model_dir.glob("member.[0-9]*")) or [model_dir]
    if any(FeaturePipeline.from_dir(home).speaker_adapted for home in homes):
        return ali_dir
    if transforms_in(ali_dir):
        if filecmp.cmp(model_dir / "final.mdl", ali_dir / "final.mdl", shallow=False):
            return ali_dir
        log.info("%s is not speaker-adapted, so it is measured without the transforms of %s", model_dir, ali_dir)
    return None


def _from_model(
    model_dir: Path, data: DataDir, utts: Iterable[str], ali_dir: Path, options: ModelInputOptions
) -> Loglikes:
    path = model_dir / "final.mdl"
    acoustics = Acoustics(data.path, path, options.transform_dir or _default_transforms(model_dir, ali_dir))
    acoustics = combined_if_needed(acoustics, options.member_dirs)
    if speaker_dim(path):
        log.warning("%s has a speaker subspace, and is measured without speaker vectors", path)
    model, source = acoustics.model(), acoustics.features()
    if network := getattr(model, "network", None):
        from kaldi_subspace.nnet.backend import open_device

        network.to(open_device(options.device))
    source.check()
    for speaker, own in groupby(utts, data.utt2spk.__getitem__):
        own_model, features = acoustics.for_speaker(speaker, model, source.read(list(own)))
        for utt, feats in features:
            try:
                yield utt, own_model.loglikes(feats)
            except InputError as error:
                raise InputError(f"{data.path}: {utt}: {error}") from None


def _information(parts: list[PairSums]) -> Information:
    accuracy = sum(part.correct for part in parts) / sum(part.frames for part in parts)
    return Information(np.array(list(measures(parts).values())), leave_one_out(parts), accuracy)
