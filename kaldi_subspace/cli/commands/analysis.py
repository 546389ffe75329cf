"""Analysis and reports"""

import json
from pathlib import Path

from kaldi_subspace.analysis.options import (
    AnalysisOptions,
    ForwardBackwardOptions,
    PairingOptions,
    ProjectionOptions,
    PruningOptions,
    RankOptions,
    ReportOptions,
)
from kaldi_subspace.cli.command import command, usage
from kaldi_subspace.enhance.options import PdfCountOptions
from kaldi_subspace.steps.analysis.options import ModelInputOptions


@command
@usage("<dir> ...")
def report(*directories: Path, options: ReportOptions) -> None:
    """Write one self-contained HTML page on any experiments.

    It covers the decode, model, targets and analysis directories in and under each <dir>, ours or Kaldi's.
    On each test set, the first system is the baseline. Unfinished work gets a line, and is left out.

    e.g.: kaldi-subspace report --output exp/report.html exp/tri3 exp/mfa4 exp/sgmm4 exp/analysis
    """
    from kaldi_subspace.steps.analysis.report.write import write_report

    write_report(directories, options)


@command
def analyze(
    data: Path,
    ali_dir: Path,
    model_dir: Path,
    analysis_dir: Path,
    *,
    options: AnalysisOptions,
    search: ForwardBackwardOptions,
    projections: ProjectionOptions,
    ranks: RankOptions,
    inputs: ModelInputOptions,
) -> None:
    """Measure any model's information and ranks on aligned speech, for a report.

    <ali-dir> aligns <data>, which is best held out of training.
    The model is one of ours, or Kaldi's GMM, SGMM2, nnet1 or nnet3.

    e.g.: kaldi-subspace analyze --subspaces exp/targets/subspaces.npz \\
            data/dev exp/tri3_ali_dev exp/dnn exp/analysis/dnn
    """
    from kaldi_subspace.analysis.tables import as_text
    from kaldi_subspace.steps.analysis.analyze import analyze

    analysis = analyze(data, ali_dir, model_dir, analysis_dir, options, search, projections, ranks, inputs)
    print("\n".join(as_text({str(model_dir): analysis})))


@command
@usage("<analysis-dir> ...")
def compare_analyses(*directories: Path) -> None:
    """Print analyses side by side, with each one's paired change from the first."""
    from kaldi_subspace.analysis.tables import as_text
    from kaldi_subspace.steps.analysis.files import read_analysis
    from kaldi_subspace.steps.analysis.report.directories import short_names

    print("\n".join(as_text(dict(zip(short_names(directories), map(read_analysis, directories), strict=True)))))


@command
def analyze_information(posteriors_rspecifier: str, pdf_ali_rspecifier: str, *, pairing: PairingOptions) -> None:
    """Print what posteriors tell of the aligned states, in bits, as JSON.

    The keys are H(Z), H(Z|Q), H(Z|Q,Qprev), I(Z;Q) and I(Z;Qprev|Q). The posteriors are matrices of
    probabilities or of their logarithms, or a Posterior table. The alignment is pdf-ids, or an alignment directory.

    e.g.: kaldi-subspace analyze-information ark:gammas.ark "ark:ali-to-pdf final.mdl ark:ali.ark ark:- |"
    """
    from kaldi_subspace.steps.analysis.measures import analyze_information

    measures = analyze_information(posteriors_rspecifier, pdf_ali_rspecifier, pairing.max_skipped)
    print(json.dumps({name: round(bits, 6) + 0.0 for name, bits in measures.items()}, indent=2))


@command
def analyze_ranks(
    posteriors_rspecifier: str,
    pdf_ali_rspecifier: str,
    *,
    options: RankOptions,
    projections: ProjectionOptions,
    pdfs: PdfCountOptions,
    pairing: PairingOptions,
) -> None:
    """Print each senone's ranks, before and after enhancement, as JSON.

    Correct and incorrect frames are measured apart. The posteriors and the alignment are as for fit-subspaces.

    e.g.: kaldi-subspace analyze-ranks --subspaces subspaces.npz scp:teacher.scp exp/tri3_ali_dev
    """
    from kaldi_subspace.steps.analysis.measures import analyze_ranks

    inputs = posteriors_rspecifier, pdf_ali_rspecifier
    print(json.dumps(analyze_ranks(*inputs, options, projections, pdfs.num_pdfs, pairing.max_skipped), indent=2))


@command
def compute_gammas(
    model: Path, loglikes_rspecifier: str, wspecifier: str, *, search: ForwardBackwardOptions, output: PruningOptions
) -> None:
    """Turn any model's log-likelihoods into state posteriors, by forward-backward.

    There is no language model. Of <model>, a file or its directory, only the transition model is read.

    e.g.: kaldi-subspace compute-loglikes exp/mfa4 ark:feats.ark ark:- |
            kaldi-subspace compute-gammas exp/mfa4 ark:- ark:gammas.ark
    """
    from kaldi_subspace.steps.analysis.state_posteriors import compute_state_posteriors

    compute_state_posteriors(model, loglikes_rspecifier, wspecifier, search, output)
