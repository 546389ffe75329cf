"""System combination"""

from pathlib import Path

from kaldi_subspace.cli.command import UsageError, command, usage
from kaldi_subspace.hmm.options import ScoringOptions
from kaldi_subspace.steps.combining.options import LatticeCombinationOptions, WeightOptions
from kaldi_subspace.steps.options import JobOptions


@command
@usage("<model-dir> <model-dir> [<model-dir> ...] <out-dir>")
def combine_models(*directories: Path, options: WeightOptions) -> None:
    """Join models on one tree into one, which adds their weighted log-likelihoods.

    Each member keeps its own features. The result is a model directory for decode, align and make-denlats.

    e.g.: kaldi-subspace combine-models --weights 0.7,0.3 exp/mfa4 exp/plda4 exp/mfa4_plda4
    """
    if len(directories) < 3:
        raise UsageError(f"expected two or more model directories and <out-dir>, not {len(directories)} directories")
    from kaldi_subspace.steps.combining.combine_models import combine_models

    combine_models(directories[:-1], directories[-1], options)


@command
@usage("<data> <graph-dir> <decode-dir> [<decode-dir> ...] <out-dir>")
def combine_lattices(
    data: Path,
    graph_dir: Path,
    *directories: Path,
    options: LatticeCombinationOptions,
    scoring: ScoringOptions,
    jobs: JobOptions,
) -> None:
    """Combine decodings on any trees by minimum Bayes risk, with Kaldi's tools, and score the result.

    They must share words.txt, which is all that is read from <graph-dir>. One decoding gives its own MBR result.

    e.g.: kaldi-subspace combine-lattices data/test exp/tri3/graph exp/mfa4/decode exp/sgmm4/decode exp/both/decode
    """
    if len(directories) < 2:
        raise UsageError("expected one or more decode directories and then <out-dir>")
    from kaldi_subspace.steps.combining.combine_lattices import combine_lattices

    print(combine_lattices(data, graph_dir, directories[:-1], directories[-1], options, scoring, jobs))
