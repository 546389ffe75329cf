"""Decoding in passes: lattices supervise each speaker's adaptation, and the adapted model decodes again."""

import logging
import shutil
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import FeaturePipeline, transform_files, transforms_in
from kaldi_subspace.features.source import FeatureSource
from kaldi_subspace.hmm.options import SearchOptions
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.tables import read_table, write_table
from kaldi_subspace.io.text import read_lines
from kaldi_subspace.models.adaptation.families import with_own_gaussians
from kaldi_subspace.models.adaptation.fmllr import composed
from kaldi_subspace.models.adaptation.mllr import RegressionTree
from kaldi_subspace.models.adaptation.options import AdaptOptions
from kaldi_subspace.models.base import AcousticModel, MixtureModel
from kaldi_subspace.steps.alignments import read_transitions
from kaldi_subspace.steps.archives import job_archives
from kaldi_subspace.steps.combining.model import Combination
from kaldi_subspace.steps.decoding.one_pass import Acoustics, Features, decode_pass
from kaldi_subspace.steps.decoding.speakers import Adaptation, adapt_speakers, speaker_dim
from kaldi_subspace.steps.decoding.supervision import Supervision
from kaldi_subspace.steps.model_files import load_density
from kaldi_subspace.steps.running.jobs import Jobs

log = logging.getLogger(__name__)

_SUPERVISION_BEAM = 4.0  # of the lattices of every pass but the last


@dataclass(frozen=True)
class UntransformedAcoustics(Acoustics):
    """A speaker-adapted model's features, before the transforms that fMLLR is about to estimate."""

    def features(self) -> FeatureSource:
        pipeline = replace(FeaturePipeline.from_dir(self.model_path.parent), transforms=None)
        return FeatureSource(DataDir(self.data_dir), pipeline)


@dataclass(frozen=True)
class AdaptedAcoustics(Acoustics):
    speakers: dict[str, Adaptation] = field(default_factory=dict)
    tree: RegressionTree | None = None

    def for_speaker(self, speaker: str, model: AcousticModel, features: Features) -> tuple[AcousticModel, Features]:
        assert isinstance(model, MixtureModel)
        return MixtureModel(model.transitions, self.speakers[speaker].density(model.density, self.tree)), features


@dataclass(frozen=True)
class Passes:
    """The passes that a decoding needs. With no adaptation there is one."""

    acoustics: Acoustics  # final.mdl, and the features that adaptation starts from
    first: Acoustics
    options: AdaptOptions  # `use_spk_vecs` only where there is a speaker subspace
    supervision: Supervision | None

    @classmethod
    def plan(cls, acoustics: Acoustics, decode_dir: Path, options: AdaptOptions) -> Self:
        """Refuses what cannot be done, before any long work."""
        path, subspace = acoustics.model_path, speaker_dim(acoustics.model_path) > 0
        options = replace(options, use_spk_vecs=options.use_spk_vecs and subspace)
        if options.use_fmllr or options.use_mllr:
            _check_family(acoustics, options)
        elif not options.use_spk_vecs and (options.supervision_dir or options.adapt_rounds > 1):
            raise InputError("--supervision-dir and --adapt-rounds are for adaptation; add --use-fmllr or --use-mllr")
        if options.supervision_model and not options.supervision_dir:
            raise InputError("--supervision-model needs --supervision-dir")
        if options.use_fmllr:
            acoustics = _before_fmllr(acoustics, decode_dir)
        first, alignment_model = acoustics, path.with_name("final.alimdl")
        if alignment_model.exists() and (subspace or isinstance(acoustics, UntransformedAcoustics)):
            if not read_transitions(alignment_model).same_structure(read_transitions(path)):
                raise InputError(f"{alignment_model}: has another tree than {path}")
            first = replace(acoustics, model_path=alignment_model)
        supervision = None
        if options.supervision_dir:
            supervision = Supervision.of_system(options.supervision_dir, options.supervision_model, path)
        return cls(acoustics, first, options, supervision)

    def run(self, jobs: Jobs, graph_dir: Path, decode_dir: Path, search: SearchOptions, decoder: str) -> str:
        """As `decode_pass`. The transforms and vectors replace those of `decode_dir` only when the lattices have."""
        options, graph = self.options, graph_dir / "HCLG.fst"
        if not (options.use_fmllr or options.use_mllr or options.use_spk_vecs):
            if self.first is not self.acoustics:
                log.info("decoding with %s, which needs no speaker vectors", self.first.model_path)
                if self.first.model_path.with_name("0.mdl").exists() or self.acoustics.model_path.stem != "final":
                    log.warning("%s: is the same for every iteration, and has had no MMI", self.first.model_path)
            return decode_pass(jobs, self.first, graph, decode_dir, search, decoder)
        phone_weights, work_dir = self._phone_weights(graph_dir), decode_dir / ".adaptation"
        draft = replace(search, lattice_beam=min(search.lattice_beam, _SUPERVISION_BEAM))
        shutil.rmtree(work_dir, ignore_errors=True)
        work_dir.mkdir(parents=True)
        try:
            acoustics, supervision = self.first, self.supervision
            for number in range(1, options.adapt_rounds + 1):
                if supervision is None:
                    summary = decode_pass(jobs, acoustics, graph, work_dir, draft, decoder)
                    log.info("pass %d, with %s: %s", number, acoustics.model_path, summary)
                    supervision = Supervision(job_archives(work_dir, "lat"), acoustics.model_path, same_tree=True)
                acoustics, supervision = self._adapted(jobs, supervision, work_dir, search.acwt, phone_weights), None
            summary = decode_pass(jobs, acoustics, graph, decode_dir, search, decoder)
            for stem in ["trans"] * options.use_fmllr + ["vecs"] * options.use_spk_vecs:
                for stale in decode_dir.glob(f"{stem}.[0-9]*"):
                    stale.unlink()
                for path in work_dir.glob(f"{stem}.*"):
                    path.replace(decode_dir / path.name)
        finally:
            shutil.rmtree(work_dir, ignore_errors=True)
        return summary

    def _phone_weights(self, graph_dir: Path) -> np.ndarray:
        path = graph_dir / "phones" / "silence.csl"
        weights = np.ones(max(read_transitions(self.acoustics.model_path).phones) + 1)
        if not path.exists():
            if self.options.silence_weight < 1:
                log.warning("%s: no such file, so silence counts as much as speech in adaptation", path)
            return weights
        for phone in ":".join(read_lines(path)).replace(":", " ").split():
            if not (phone.isdecimal() and 0 < int(phone) < len(weights)):
                raise InputError(f"{path}: {phone!r} is not the number of a phone of {self.acoustics.model_path}")
            weights[int(phone)] = self.options.silence_weight
        return weights

    def _adapted(
        self, jobs: Jobs, supervision: Supervision, work_dir: Path, acwt: float, phone_weights: np.ndarray
    ) -> AdaptedAcoustics:
        """Adapt every speaker, and write `trans.JOB` and `vecs.JOB` in `work_dir`."""
        base, options, tree = self.acoustics, self.options, None
        homes = supervision.prepare(jobs, work_dir, acwt)
        _check_coverage(DataDir(base.data_dir), supervision, homes)
        if options.use_mllr and (model := with_own_gaussians(load_density(base.model_path))):
            tree = RegressionTree.build(model, options.mllr_depth)
        results = jobs.run(
            "adapt",
            adapt_speakers,
            acoustics=base,
            supervision=supervision,
            work_dir=work_dir,
            homes=homes,
            phone_weights=phone_weights,
            tree=tree,
            options=options,
        )
        files = transform_files(base.transform_dir, "trans") if base.transform_dir else []
        given = {speaker: matrix for path in files for speaker, matrix in read_table(path, "matrix")}
        for job, adapted in enumerate(results, 1):
            if options.use_fmllr:
                with write_table(work_dir / f"trans.{job}", "matrix") as writer:
                    for speaker, own in adapted.items():
                        matrix = composed(own.feature_transform, given[speaker]) if given else own.feature_transform
                        writer[speaker] = matrix.astype(np.float32)
            if options.use_spk_vecs:
                with write_table(work_dir / f"vecs.{job}", "vector") as writer:
                    for speaker, own in adapted.items():
                        writer[speaker] = own.vector
        speakers = {speaker: replace(own, feature_transform=None) for part in results for speaker, own in part.items()}
        transform_dir = work_dir if options.use_fmllr else base.transform_dir
        return AdaptedAcoustics(base.data_dir, base.model_path, transform_dir, speakers, tree)


def _check_family(acoustics: Acoustics, options: AdaptOptions) -> None:
    path, model = acoustics.model_path, acoustics.model()
    if isinstance(model, Combination):
        raise InputError(f"{path}: is a combination; adapt each member alone, and name its decoding in --member-dirs")
    if not isinstance(model, MixtureModel):
        raise InputError(f"{path}: is not a Gaussian mixture model, which --use-fmllr and --use-mllr need")
    own = with_own_gaussians(model.density)
    if options.use_mllr and own is None:
        raise InputError(f"{path}: --use-mllr is for a BSHMM or a GMM, not {model.describe()['family']}; use fMLLR")
    if options.use_mllr and own is not None and own.zero_means:
        raise InputError(f"{path}: has zero means, which --use-mllr cannot transform; train with --means trained")


def _before_fmllr(acoustics: Acoustics, decode_dir: Path) -> Acoustics:
    given, wanted = acoustics.transform_dir, FeaturePipeline.from_dir(acoustics.model_path.parent).transforms
    if (wanted or (given and transforms_in(given))) == "raw_trans":
        raise InputError(
            f"{given or acoustics.model_path.parent}: its raw_trans.JOB come before splicing, "
            "so that no trans.JOB from --use-fmllr could include them"
        )
    for kept, what in ((given, "--transform-dir"), (acoustics.model_path.parent, "the model's directory")):
        if kept is not None and kept.resolve() == decode_dir.resolve():
            raise InputError(f"{decode_dir}: is also {what}, whose transforms --use-fmllr would replace")
    if wanted and given is None:
        return UntransformedAcoustics(acoustics.data_dir, acoustics.model_path, None)
    return acoustics


def _check_coverage(data: DataDir, supervision: Supervision, homes: dict[str, int]) -> None:
    directory, missing = supervision.archives[0].parent, [utt for utt in data.feats if utt not in homes]
    if len(missing) == len(data.feats):
        raise InputError(f"{directory}: has no lattice for any utterance of {data.path}, such as {missing[0]}")
    for utt in missing:
        log.warning("%s: has no lattice to adapt to, so its speaker's adaptation does without it", utt)
