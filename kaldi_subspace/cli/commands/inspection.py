"""Using any model"""

import json
from pathlib import Path

from kaldi_subspace.cli.command import command
from kaldi_subspace.steps.options import InfoOptions, SpeakerVectorOptions
from kaldi_subspace.steps.tables.options import KindOptions


@command
def compute_loglikes(model: Path, feats_rspecifier: str, wspecifier: str, *, speakers: SpeakerVectorOptions) -> None:
    """Write every pdf's log-likelihood, for Kaldi's *-mapped tools.

    <model> is a file or its directory. The features are the model's own, as dump-features writes them.

    e.g.: kaldi-subspace compute-loglikes exp/mfa4 ark:feats.ark ark:- | latgen-faster-mapped exp/mfa4/final.mdl ...
    """
    from kaldi_subspace.steps.decoding.compute_loglikes import compute_loglikes

    compute_loglikes(model, feats_rspecifier, wspecifier, speakers)


@command
def info(model_table_or_directory: str, *, table: KindOptions, options: InfoOptions) -> None:
    """Describe a model, subspaces, a table, or a data, alignment, model or decode directory."""
    from kaldi_subspace.steps.info import describe

    facts = describe(model_table_or_directory, table.kind)
    if options.json:
        print(json.dumps(facts, indent=2, default=lambda number: number.item()))
        return
    width = max(map(len, facts), default=0)
    for name, value in facts.items():
        print(f"{name:<{width}}  {str(value).lower() if isinstance(value, bool) else value}")
