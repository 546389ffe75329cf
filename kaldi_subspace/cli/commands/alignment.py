"""Alignments and denominator lattices"""

from pathlib import Path

from kaldi_subspace.cli.command import command
from kaldi_subspace.steps.aligning.options import DenlatOptions
from kaldi_subspace.steps.options import JobOptions


@command
def make_denlats(
    data: Path, lang: Path, model_dir: Path, out_dir: Path, *, options: DenlatOptions, jobs: JobOptions
) -> None:
    """Make denominator lattices for discriminative training.

    The training data is decoded with a unigram of its own transcripts. An SGMM's speaker vectors are those in
    <model-dir>, which may be an alignment directory.

    e.g.: kaldi-subspace make-denlats data/train data/lang exp/mfa4 exp/mfa4_denlats
    """
    from kaldi_subspace.steps.aligning.make_denlats import make_denlats

    make_denlats(data, lang, model_dir, out_dir, options, jobs)
