"""Tables and numpy files"""

from pathlib import Path

from kaldi_subspace.cli.command import command
from kaldi_subspace.steps.tables.options import (
    CompressOptions,
    KindOptions,
    LatticeScaleOptions,
    NpzOptions,
    PhoneOptions,
    TransformOptions,
)


@command
def ark_to_npz(rspecifier: str, npz_or_folder: Path, *, table: KindOptions, options: NpzOptions) -> None:
    """Convert a table to an .npz file, or to a folder of .npy files.

    A name that does not end in .npz is a folder, which must be new or empty. Order, dtypes and keys are kept.
    Posteriors, lattices and audio become records with named fields. Nothing is pickled.

    e.g.: kaldi-subspace ark-to-npz scp:data/train/feats.scp feats.npz
    """
    from kaldi_subspace.steps.tables.convert import ark_to_npz

    ark_to_npz(rspecifier, npz_or_folder, table.kind, options.deflate)


@command
def npz_to_ark(npz_or_folder: Path, wspecifier: str, *, table: KindOptions, options: CompressOptions) -> None:
    """Convert an .npz file, or a folder of .npy files, to a table.

    e.g.: kaldi-subspace npz-to-ark feats.npz ark,scp:feats.ark,feats.scp
    """
    from kaldi_subspace.steps.tables.convert import npz_to_ark

    npz_to_ark(npz_or_folder, wspecifier, table.kind, options.compress)


@command
def ali_to_pdf(ali_dir: Path, wspecifier: str) -> None:
    """Write each frame's pdf-id, from an alignment directory.

    e.g.: kaldi-subspace ali-to-pdf exp/tri3_ali ark,scp:pdf.ark,pdf.scp
    """
    from kaldi_subspace.steps.tables.export import ali_to_pdf

    ali_to_pdf(ali_dir, wspecifier)


@command
def ali_to_phones(ali_dir: Path, wspecifier_or_ctm: str, *, options: PhoneOptions) -> None:
    """Write an alignment directory's phones: in sequence, by frame or as CTM.

    e.g.: kaldi-subspace ali-to-phones --per-frame exp/tri3_ali ark:phones.ark
          kaldi-subspace ali-to-phones --ctm-output --names exp/tri3_ali phones.ctm
    """
    from kaldi_subspace.steps.tables.export import ali_to_phones

    ali_to_phones(ali_dir, wspecifier_or_ctm, options)


@command
def lattice_to_post(model: Path, lattices: str, wspecifier: str, *, scales: LatticeScaleOptions) -> None:
    """Write each frame's pdf posteriors, from lattices.

    <model> is a model file or its directory. <lattices> is an rspecifier, or a directory of lat.JOB.gz.
    This is Kaldi's lattice-to-post --acoustic-scale=0.1 | post-to-pdf-post.

    e.g.: kaldi-subspace lattice-to-post exp/tri3 exp/tri3/decode ark:post.ark
    """
    from kaldi_subspace.steps.tables.export import lattice_to_post

    lattice_to_post(model, lattices, wspecifier, scales)


@command
def dump_features(
    model_dir: Path, data: Path, wspecifier: str, *, speakers: TransformOptions, options: CompressOptions
) -> None:
    """Write the features that a model directory's pipeline makes of a data directory.

    e.g.: kaldi-subspace dump-features --transform-dir exp/tri3/decode exp/tri3 data/test ark:feats.ark
    """
    from kaldi_subspace.steps.tables.export import dump_features

    dump_features(model_dir, data, wspecifier, speakers.transform_dir, options.compress)
