"""Estimates each speaker's adaptation from all that the speaker says, whichever jobs decode it."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from kaldi_subspace.features.transforms import apply_matrix
from kaldi_subspace.models.adaptation.families import with_own_gaussians
from kaldi_subspace.models.adaptation.fmllr import estimate_fmllr
from kaldi_subspace.models.adaptation.mllr import MeanTransforms, RegressionTree, estimate_mllr
from kaldi_subspace.models.adaptation.options import AdaptOptions
from kaldi_subspace.models.adaptation.speaker_vectors import estimate_speaker_vector
from kaldi_subspace.models.base import Density, MixtureModel
from kaldi_subspace.models.bshmm.model import Bshmm
from kaldi_subspace.models.gmm import Gmm
from kaldi_subspace.models.sgmm.model import Sgmm
from kaldi_subspace.models.statistics import Batch
from kaldi_subspace.steps.decoding.one_pass import Acoustics
from kaldi_subspace.steps.decoding.supervision import SpeechReader, Supervision
from kaldi_subspace.steps.model_files import first_token, load_density
from kaldi_subspace.steps.running.jobs import Job

log = logging.getLogger(__name__)

_FRAMES_PER_DIMENSION = 25


@dataclass(frozen=True, eq=False)
class Adaptation:
    """One speaker's. The feature transform comes first, and the others are estimated on its output."""

    feature_transform: np.ndarray | None = None
    vector: np.ndarray | None = None
    mean_transforms: MeanTransforms | None = None

    def density(self, density: Density, tree: RegressionTree | None) -> Density:
        if self.vector is not None and isinstance(density, Sgmm):
            return density.for_speaker(self.vector)
        if self.mean_transforms is None or tree is None:
            return density
        if isinstance(density, Gmm):
            means = self.mean_transforms.apply(density.gaussians.means, tree)
            return replace(density, gaussians=replace(density.gaussians, means=means))
        assert isinstance(density, Bshmm)
        return replace(density, means=self.mean_transforms.apply(density.means, tree))


def speaker_dim(model_path: Path) -> int:
    """The dimension of an SGMM's speaker subspace; 0 for any other model."""
    if first_token(model_path) == "<SGMM>" and isinstance(sgmm := load_density(model_path), Sgmm):
        return sgmm.speaker_dim
    return 0


def adapt_speakers(
    job: Job,
    acoustics: Acoustics,
    supervision: Supervision,
    work_dir: Path,
    homes: dict[str, int],
    phone_weights: np.ndarray,
    tree: RegressionTree | None,
    options: AdaptOptions,
) -> dict[str, Adaptation]:
    source, model = acoustics.features(), acoustics.model()
    assert isinstance(model, MixtureModel)
    reader = SpeechReader(supervision, work_dir, homes, model, phone_weights)
    density, adapted = with_own_gaussians(model.density) or model.density, {}
    for speaker in source.data.speakers_by_job(job.count)[job.number - 1]:
        utts = [utt for utt in source.data.spk2utt[speaker] if utt in source.data.feats]
        adapted[speaker] = _adapt(speaker, density, reader.read(source.read(utts)), tree, options)
    return adapted


def _adapt(
    speaker: str, density: Density, speech: Batch, tree: RegressionTree | None, options: AdaptOptions
) -> Adaptation:
    adaptation, count = Adaptation(), speech.weights.sum()

    def too_little(wanted: str, fallback: str) -> None:
        log.warning("speaker %s: %.0f frames of speech are too few for %s; using %s", speaker, count, wanted, fallback)

    if options.use_fmllr:
        min_count = options.fmllr_min_count or _FRAMES_PER_DIMENSION * density.dim
        matrix, kind, gain = estimate_fmllr(density, speech, options.fmllr_iters, min_count)
        if kind != "full":
            too_little("full fMLLR", "a diagonal transform" if kind == "diagonal" else "none")
        log.info("speaker %s: fMLLR gains %.3f per frame over %.0f frames", speaker, gain, count)
        adaptation = Adaptation(matrix)
        speech = replace(speech, feats=apply_matrix(speech.feats, matrix.astype(np.float32)))
    if options.use_spk_vecs and isinstance(density, Sgmm):
        if (vector := estimate_speaker_vector(density, speech)) is None:
            too_little("a speaker vector", "zeros")
            vector = np.zeros(density.speaker_dim)
        log.info("speaker %s: a vector of length %.2f from %.0f frames", speaker, np.linalg.norm(vector), count)
        adaptation = replace(adaptation, vector=vector.astype(np.float32))
    if tree is not None and isinstance(density, Bshmm):
        transforms = estimate_mllr(density, tree, speech, options.mllr_min_count, options.mllr_tau)
        if transforms.kind != "full":
            too_little("full MLLR", "one offset" if transforms.kind == "offset" else "none")
        log.info("speaker %s: %d MLLR transforms from %.0f frames", speaker, len(transforms.matrices), count)
        adaptation = replace(adaptation, mean_transforms=transforms)
    return adaptation
