"""Soft targets and enhanced posteriors"""

from pathlib import Path

from kaldi_subspace.cli.command import command
from kaldi_subspace.enhance.options import (
    EnhanceOptions,
    PdfCountOptions,
    SpillOptions,
    SubspaceOptions,
    TargetOptions,
    WorkOptions,
)


@command
def fit_subspaces(
    posteriors_rspecifier: str,
    pdf_ali_rspecifier: str,
    subspaces_out: Path,
    *,
    options: SubspaceOptions,
    work: WorkOptions,
    spill: SpillOptions,
    pdfs: PdfCountOptions,
) -> None:
    """Fit each senone's subspace to a teacher's posteriors, in one pass.

    The posteriors are matrices of probabilities or of their logarithms, or a Posterior table, and may come from a pipe.
    The alignment is a table of pdf-ids, or an alignment directory.

    e.g.: kaldi-subspace fit-subspaces --method pca "ark:nnet-forward final.nnet scp:feats.scp ark:- |" \\
            exp/tri3_ali exp/targets/subspaces.npz
    """
    from kaldi_subspace.steps.targets import fit_subspaces as step

    step.fit_subspaces(
        posteriors_rspecifier, pdf_ali_rspecifier, subspaces_out, options, work, pdfs.num_pdfs, spill.temp_dir
    )


@command
def make_soft_targets(
    subspaces: Path,
    posteriors_rspecifier: str,
    pdf_ali_rspecifier: str,
    wspecifier: str,
    *,
    options: TargetOptions,
    work: WorkOptions,
) -> None:
    """Project each frame on its aligned senone's subspace, as targets for a student.

    The posteriors and the alignment are as for fit-subspaces. An scp that is written is sorted.

    e.g.: kaldi-subspace make-soft-targets --counts pdf.counts subspaces.npz scp:teacher.scp exp/tri3_ali \\
            ark,scp:targets.ark,targets.scp
    """
    from kaldi_subspace.steps.targets import soft_targets as step

    step.make_soft_targets(subspaces, posteriors_rspecifier, pdf_ali_rspecifier, wspecifier, options, work)


@command
def make_plain_targets(
    posteriors_rspecifier: str, wspecifier: str, *, options: TargetOptions, pdfs: PdfCountOptions
) -> None:
    """Write the teacher's own posteriors as targets, which needs no alignment.

    e.g.: kaldi-subspace make-plain-targets scp:teacher.scp ark,scp:targets.ark,targets.scp
    """
    from kaldi_subspace.steps.targets import soft_targets as step

    step.make_plain_targets(posteriors_rspecifier, wspecifier, options, pdfs.num_pdfs)


@command
def enhance_posteriors(
    subspaces: Path, posteriors_rspecifier: str, loglikes_wspecifier: str, *, options: EnhanceOptions
) -> None:
    """Project test posteriors on all senones' dictionaries, as log-likelihoods to decode.

    The subspaces come from fit-subspaces --method dictionary, best with few atoms (--num-atoms 10).
    Frames are coded at the subspaces' temperature, which is then undone.

    e.g.: kaldi-subspace enhance-posteriors --counts pdf.counts subspaces.npz scp:test.scp ark:- |
            latgen-faster-mapped final.mdl HCLG.fst ark:- ark:lat.1
    """
    from kaldi_subspace.steps.targets import enhance_posteriors as step

    step.enhance_posteriors(subspaces, posteriors_rspecifier, loglikes_wspecifier, options)
