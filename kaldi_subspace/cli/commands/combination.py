"""System combination"""

from pathlib import Path

from kaldi_subspace.cli.command import UsageError, command, usage
from kaldi_subspace.steps.combining.options import WeightOptions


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
