"""Words from a few exemplars"""

from pathlib import Path

from kaldi_subspace.cli.command import command
from kaldi_subspace.exemplar.options import ConnectedOptions, DictionaryOptions, IsolatedOptions
from kaldi_subspace.nnet.options import DeviceOptions
from kaldi_subspace.steps.exemplar.options import EnrolmentOptions, ThreadOptions, TransformOptions, WordListOptions


@command
def make_posteriorgrams(
    model_dir: Path, data: Path, out_data: Path, *, options: TransformOptions, hardware: DeviceOptions
) -> None:
    """Make a data directory whose features are a network's phone posteriors.

    The other exemplar commands take it as their <data>.
    e.g.: kaldi-subspace make-posteriorgrams exp/dnn data/words data/words_post
    """
    from kaldi_subspace.steps.exemplar.make_posteriorgrams import make_posteriorgrams

    make_posteriorgrams(model_dir, data, out_data, options.transform_dir, hardware)


@command
def make_dictionaries(data: Path, dict_dir: Path, *, options: DictionaryOptions, run: WordListOptions) -> None:
    """Make a dictionary for each word, and one for pauses, from recordings of single words.

    <data> has phone posteriors as its features. An utterance with an empty transcript is an exemplar of a pause.
    e.g.: kaldi-subspace make-dictionaries data/words_post exp/words
    """
    from kaldi_subspace.steps.exemplar.enrol import make_dictionaries

    make_dictionaries(data, dict_dir, options, run)


@command
def enroll_words(data: Path, dict_dir: Path, new_dict_dir: Path, *, options: EnrolmentOptions) -> None:
    """Add words to dictionaries from a few recordings of each, with nothing else retrained.

    <data> has posteriors from the network that <dict-dir> was made with. <new-dict-dir> may be <dict-dir>.
    e.g.: kaldi-subspace enroll-words data/new_post exp/words exp/words
    """
    from kaldi_subspace.steps.exemplar.enrol import enrol_words

    enrol_words(data, dict_dir, new_dict_dir, options)


@command
def recognize_isolated(
    dict_dir: Path, data: Path, decode_dir: Path, *, options: IsolatedOptions, threads: ThreadOptions
) -> None:
    """Recognise one word in each utterance, by sparse coding or by dynamic time warping.

    The words go to <decode-dir>/text and ctm. If <data> has transcripts they are scored, for `compare` too.
    e.g.: kaldi-subspace recognize-isolated exp/words data/test_post exp/words/decode
    """
    from kaldi_subspace.steps.exemplar.recognise import recognise_isolated

    if best := recognise_isolated(dict_dir, data, decode_dir, options, threads.nj):
        print(best)


@command
def recognize_connected(
    dict_dir: Path, data: Path, decode_dir: Path, *, options: ConnectedOptions, threads: ThreadOptions
) -> None:
    """Recognise any sequence of words and pauses, by sparse coding and a Viterbi search with durations.

    The words go to <decode-dir>/text and ctm. If <data> has transcripts they are scored, for `compare` too.
    e.g.: kaldi-subspace recognize-connected exp/words data/strings_post exp/words/decode_strings
    """
    from kaldi_subspace.steps.exemplar.recognise import recognise_connected

    if best := recognise_connected(dict_dir, data, decode_dir, options, threads.nj):
        print(best)
