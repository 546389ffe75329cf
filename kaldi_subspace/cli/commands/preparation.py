"""From audio, with no Kaldi"""

from pathlib import Path

from kaldi_subspace.cli.command import UsageError, command, usage
from kaldi_subspace.features.options import FeatureOptions
from kaldi_subspace.steps.demo.options import DemoOptions
from kaldi_subspace.steps.manifests.options import ExportOptions, ImportOptions, LabelOptions
from kaldi_subspace.steps.options import JobOptions
from kaldi_subspace.steps.preparation.options import LangOptions, MonophoneOptions, StorageOptions


@command
@usage("<dir>")
def demo(directory: Path, *, options: DemoOptions, jobs: JobOptions) -> None:
    """Train and compare every family, on synthetic speech or on your own.

    It needs no Kaldi and downloads nothing. --corpus holds lexicon.txt, and either <speaker>/<name>.wav or .flac with
    <name>.txt beside each, or Kaldi's wav.scp, text and utt2spk.

    e.g.: kaldi-subspace demo demo
    """
    from kaldi_subspace.steps.demo.run import demo

    print("\n".join(demo(directory, options, jobs)))


@command
def make_features(data: Path, *, options: FeatureOptions, storage: StorageOptions, jobs: JobOptions) -> None:
    """Make MFCC or filterbank features, and each speaker's CMVN statistics.

    <data> has wav.scp, of WAV or FLAC files or of commands, and may have segments and utt2spk.

    e.g.: kaldi-subspace make-features --config conf/mfcc.conf data/train
    """
    from kaldi_subspace.steps.preparation.make_features import make_features

    make_features(data, options, storage, jobs)


@command
def bootstrap(
    data: Path,
    lexicon: Path,
    lang: Path,
    exp_dir: Path,
    *,
    language: LangOptions,
    options: MonophoneOptions,
    jobs: JobOptions,
) -> None:
    """Train a monophone GMM from a flat start, with its alignments and its graph.

    <lexicon> has a word and its phones on each line. <lang> and <exp-dir> are made: they serve the train commands as
    <lang> and <ali-dir>, and <exp-dir>/graph serves decode.

    e.g.: kaldi-subspace bootstrap --arpa lm.arpa.gz data/train lexicon.txt data/lang exp/mono
    """
    from kaldi_subspace.steps.preparation.bootstrap import bootstrap

    bootstrap(data, lexicon, lang, exp_dir, language, options, jobs)


@command
def data_to_lhotse(data: Path, manifest_dir: Path, *, options: ExportOptions) -> None:
    """Describe a data directory as lhotse's recordings, supervisions and cuts.

    The cuts read the features where they are, if <data> has any.

    e.g.: kaldi-subspace data-to-lhotse data/train manifests/train
    """
    from kaldi_subspace.steps.manifests.from_data import data_to_lhotse

    data_to_lhotse(data, manifest_dir, options)


@command
@usage("(<cuts> | <recordings> <supervisions>) <data>")
def lhotse_to_data(*paths: Path, options: ImportOptions) -> None:
    """Make a data directory from lhotse's manifests, with the cuts' features.

    e.g.: kaldi-subspace lhotse-to-data manifests/cuts_train.jsonl.gz data/train
    """
    if len(paths) not in (2, 3):
        raise UsageError("expected <cuts> <data>, or <recordings> <supervisions> <data>")
    from kaldi_subspace.steps.manifests.to_data import lhotse_to_data

    lhotse_to_data(list(paths[:-1]), paths[-1], options)


@command
def label_cuts(cuts: Path, out_dir: Path, *, options: LabelOptions) -> None:
    """Put alignments and soft targets on a lhotse cut set, as <out-dir>/cuts.jsonl.gz.

    e.g.: kaldi-subspace label-cuts --ali-dir exp/mono --targets exp/targets cuts_train.jsonl.gz manifests/labelled
    """
    from kaldi_subspace.steps.manifests.labels import label_cuts

    label_cuts(cuts, out_dir, options)
