"""Soft targets with a Gaussian model for a teacher, so that the demo needs no network."""

from pathlib import Path

import numpy as np
from scipy.special import softmax

from kaldi_subspace.analysis.options import AnalysisOptions, ForwardBackwardOptions, ProjectionOptions, RankOptions
from kaldi_subspace.enhance.options import SubspaceOptions, TargetOptions, WorkOptions
from kaldi_subspace.io.objects import read_object
from kaldi_subspace.io.tables import write_table
from kaldi_subspace.io.tokens import write_tokens
from kaldi_subspace.steps.analysis.analyze import analyze
from kaldi_subspace.steps.analysis.options import ModelInputOptions
from kaldi_subspace.steps.model_files import copy_file, load_model
from kaldi_subspace.steps.targets.fit_subspaces import fit_subspaces
from kaldi_subspace.steps.targets.soft_targets import make_soft_targets
from kaldi_subspace.steps.training.corpus import Corpus

_ACOUSTIC_SCALE = 0.5  # unscaled Gaussian likelihoods give posteriors that are nearly hard


def make_targets(corpus: Corpus, targets_dir: Path) -> str:
    """A targets directory from the posteriors of the model that made the alignments. Returns a line that sums it up."""
    teacher, counts = load_model(corpus.ali_dir), read_object(corpus.ali_dir / "final.occs", "vector")
    targets_dir.mkdir(parents=True, exist_ok=True)
    targets_dir = targets_dir.absolute()
    posteriors, subspaces = targets_dir / "teacher.ark", targets_dir / "subspaces.npz"
    with write_table(posteriors, "matrix") as writer:
        for utt, feats in corpus.features.read():
            writer[utt] = softmax(_ACOUSTIC_SCALE * teacher.loglikes(feats) + np.log(counts + 0.5), axis=1)
    inputs, work = (f"ark:{posteriors}", str(corpus.ali_dir)), WorkOptions(max_skipped=1)
    fit_subspaces(*inputs, subspaces, SubspaceOptions(), work)
    output = f"ark,scp:{targets_dir / 'targets.ark'},{targets_dir / 'targets.scp'}"
    summary = make_soft_targets(subspaces, *inputs, output, TargetOptions(counts=targets_dir / "counts"), work)
    posteriors.unlink()
    copy_file(corpus.ali_dir / "tree", targets_dir / "tree")
    with write_tokens(targets_dir / "final.mdl") as model:
        teacher.transitions.write(model)
    return str(summary)


def analyze_targets(corpus: Corpus, targets_dir: Path, out_dir: Path) -> None:
    """What the projection does to the teacher's ranks and information, on some of the training speech."""
    analyze(
        *(corpus.data, corpus.ali_dir, corpus.ali_dir, out_dir),
        AnalysisOptions(max_skipped=1, max_utts=200),
        ForwardBackwardOptions(acwt=_ACOUSTIC_SCALE),
        ProjectionOptions((targets_dir / "subspaces.npz",)),
        RankOptions(max_senones=30),
        ModelInputOptions(),
    )
