"""Alignments and denominator lattices"""

from pathlib import Path

from kaldi_subspace.cli.command import command
from kaldi_subspace.steps.aligning.options import AlignOptions, DenlatOptions, ViterbiOptions
from kaldi_subspace.steps.options import JobOptions


@command
def align(
    data: Path,
    lang: Path,
    model_dir: Path,
    out_dir: Path,
    *,
    options: AlignOptions,
    viterbi: ViterbiOptions,
    jobs: JobOptions,
) -> None:
    """Align transcribed speech with any model, into a directory that Kaldi's steps accept.

    With no Kaldi on PATH, it uses stored training graphs, or else keeps the phones of an earlier alignment. It says
    which. Utterances that fail are listed in <out-dir>/failed.

    e.g.: kaldi-subspace align data/train data/lang exp/mfa4 exp/mfa4_ali
    """
    from kaldi_subspace.steps.aligning.align import align

    align(data, lang, model_dir, out_dir, options, viterbi, jobs)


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
