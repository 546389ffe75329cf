"""Decoding and scoring"""

from contextlib import nullcontext
from pathlib import Path

from kaldi_subspace.cli.command import command
from kaldi_subspace.hmm.options import ScoringOptions, SearchOptions
from kaldi_subspace.models.adaptation.options import AdaptOptions
from kaldi_subspace.steps.decoding.options import CompareOptions, DecodeOptions, ScoreOptions
from kaldi_subspace.steps.options import JobOptions


@command
def decode(
    graph_dir: Path,
    data: Path,
    decode_dir: Path,
    *,
    options: DecodeOptions,
    search: SearchOptions,
    scoring: ScoringOptions,
    adaptation: AdaptOptions,
    jobs: JobOptions,
) -> None:
    """Decode a data directory into lattices, and score them.

    The model is final.mdl in the parent of <decode-dir>, or in --model-dir. A speaker-adapted one needs
    --transform-dir or --use-fmllr. The best error rate is printed, and written to <decode-dir>/scoring_kaldi/best_wer.

    e.g.: kaldi-subspace decode --transform-dir exp/tri3/decode exp/tri3/graph data/test exp/mfa4/decode
    """
    from kaldi_subspace.steps.decoding.decode import decode

    if best := decode(graph_dir, data, decode_dir, options, search, scoring, jobs, adaptation):
        print(best)


@command
def score(data: Path, graph_dir: Path, decode_dir: Path, *, options: ScoreOptions, scoring: ScoringOptions) -> None:
    """Score the lattices of a decode directory, ours or Kaldi's.

    Only words.txt is read from <graph-dir>, so a lang directory serves too.

    e.g.: kaldi-subspace score --max-lmwt 30 data/test exp/tri3/graph exp/mfa4/decode
    """
    from kaldi_subspace.io.datadir import DataDir
    from kaldi_subspace.steps.running.work_dir import locked
    from kaldi_subspace.steps.scoring.score import score

    with locked(decode_dir) if decode_dir.is_dir() else nullcontext():
        print(score(DataDir(data), graph_dir, decode_dir, scoring, options.acwt))


@command
def compare(*decode_dir: Path, options: CompareOptions) -> None:
    """Show error rates with 95% intervals, and test each against the first.

    The directories are scored decodings of one test set. The test is a paired bootstrap; p is two-sided.

    e.g.: kaldi-subspace compare exp/tri3/decode exp/mfa4/decode
    """
    from kaldi_subspace.steps.scoring.comparison import as_table, compare

    print("\n".join(as_table(compare(decode_dir, options.utt2spk))))
