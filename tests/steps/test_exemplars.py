"""The exemplar commands, on made-up posteriors."""

from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace.steps.exemplar.dictionary_files import load_dictionaries
from tests.exemplar.spoken import NUM_PHONES, PHONES, say
from tests.experiment import write_entries

KNOWN = ["cat", "moon", "tack"]
STRINGS = [["cat", "cat", "moon"], ["moon", "tack", "tack", "tack", "cat"], ["tack"], []]


def write_data(name, transcripts, posteriors=None, rate=8000):
    rng, utts = np.random.default_rng(list(name.encode())), [f"{name}-{n:02d}" for n in range(len(transcripts))]
    Path(name).mkdir()
    posteriors = posteriors or [say(words, rng) for words in transcripts]
    write_entries(f"ark,scp:{name}/feats.ark,{name}/feats.scp", dict(zip(utts, posteriors, strict=True)))
    Path(name, "text").write_text("".join(" ".join([u, *w]) + "\n" for u, w in zip(utts, transcripts, strict=True)))
    Path(name, "utt2spk").write_text("".join(f"{utt} {name}\n" for utt in utts))
    Path(name, "sample_frequency").write_text(f"{rate}\n")
    return name


@pytest.fixture(autouse=True)
def words(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_data("train", [[word] for word in KNOWN * 4] + [[]])
    write_data("test", [[word] for word in KNOWN * 2])
    cli("make-dictionaries", "--context=4", "train", "words")


@pytest.mark.parametrize("method", ["learned", "collection"])
@pytest.mark.parametrize("rule", ["error", "posterior", "dtw"])
def test_isolated_words(cli, method, rule):
    cli("make-dictionaries", "--context=4", "--method", method, "--nj=2", "train", "words")
    assert "%WER 0.00 [ 0 / 6," in cli("recognize-isolated", "--rule", rule, "words", "test", "out").out
    assert Path("out/text").read_text() == Path("test/text").read_text()


@pytest.mark.parametrize("search", ["blockwise", "collaborative"])
def test_connected_words_with_repeats(cli, search):
    write_data("strings", STRINGS)
    cli("recognize-connected", "--search", search, "--word-ins-penalty=1000,2", "words", "strings", "out")
    assert Path("out/text").read_text() == Path("strings/text").read_text()
    assert Path("out/scoring_kaldi/wer_details/setting").read_text() == "2.0\n"
    assert "9 del" in Path("out/wer_1000.0").read_text()
    ctm = [line.split() for line in Path("out/ctm").read_text().splitlines()]
    assert [fields[4] for fields in ctm] == [word for string in STRINGS for word in string]
    assert all(0.1 < float(fields[3]) < 0.3 for fields in ctm)
    assert "0.00" in cli("compare", "out").out


def test_enrolment_adds_a_word_and_changes_no_other(cli):
    write_data("asked", [[word] for word in PHONES])
    before = cli("recognize-isolated", "words", "asked", "out")
    assert "knack has no exemplars in words" in before.err and "%WER 25.00" in before.out
    old, _ = load_dictionaries(Path("words"))
    cli("enroll-words", write_data("new", [["knack"]] * 3), "words", "words")
    new, _ = load_dictionaries(Path("words"))
    for word in KNOWN:
        np.testing.assert_array_equal(new.words[word].dictionary.atoms, old.words[word].dictionary.atoms)
    np.testing.assert_array_equal(new.pause.atoms, old.pause.atoms)
    assert "%WER 0.00" in cli("recognize-isolated", "words", "asked", "out").out


@pytest.mark.parametrize(("replace", "count"), [("false", 6), ("true", 2)])
def test_enrolling_a_known_word_adds_or_replaces_exemplars(cli, replace, count):
    cli("enroll-words", "--replace", replace, write_data("more", [["cat"]] * 2), "words", "others")
    assert len(load_dictionaries(Path("others"))[0].words["cat"].exemplars) == count
    assert f"{8 + count}" in next(line for line in cli("info", "others").out.splitlines() if "exemplars" in line)


def test_a_word_stays_text_and_needs_no_reference(cli):
    name = "<b>$(x)`é"
    cli("enroll-words", write_data("odd", [[name]], [say(["knack"], np.random.default_rng(0))]), "words", "words")
    Path("odd/text").unlink()
    assert not cli("recognize-isolated", "words", "odd", "out").out
    assert Path("out/text").read_text() == f"odd-00 {name}\n"
    failed = cli("recognize-connected", "--word-ins-penalty=1,2", "words", "odd", "out", check=False)
    assert "has no text, so it cannot choose" in failed.error


def test_a_word_with_no_exemplars(cli):
    Path("list").write_text("cat 1\ndog 2\n")
    error = cli("make-dictionaries", "--words=list", "train", "out", check=False).error
    assert "train/text: dog has no exemplars: nobody says it" in error
    write_data("quiet", [["hush"]], [say([], np.random.default_rng(0))])
    stored = Path("words/dictionaries").read_bytes()
    error = cli("enroll-words", "quiet", "words", "words", check=False).error
    assert "hush has no exemplars: quiet-00 is all silence" in error
    assert Path("words/dictionaries").read_bytes() == stored and not Path("out").exists()


@pytest.mark.parametrize("command", ["recognize-isolated", "recognize-connected"])
def test_utterances_shorter_than_the_context(cli, command):
    moon = say(["moon"], np.random.default_rng(0))
    write_data("short", [["moon"]] * 3, [moon[9:11], moon[:0], moon])
    done = cli(command, "words", "short", "out")
    assert "short-00 has 2 frames, fewer than the context" in done.err and "short-01 has no frames" in done.err
    assert Path("out/text").read_text().splitlines()[1:] == ["short-01", "short-02 moon"]


@pytest.mark.parametrize("command", ["recognize-isolated words wide out", "enroll-words wide words out"])
def test_differing_sampling_rates(cli, command):
    write_data("wide", [["cat"]], rate=16000)
    error = cli(*command.split(), check=False).error
    assert "wide: its sampling rate is 16000 Hz, but that of the exemplars in words is 8000" in error


@pytest.mark.parametrize(
    ("posteriors", "cause"),
    [
        (np.ones((9, NUM_PHONES)), "bad-00: frame 0 is not a set of probabilities"),
        (np.full((9, NUM_PHONES), np.nan), "bad-00: frame 0 is not a set of probabilities"),
        (np.eye(9), "bad-00 has 9 phones, but the exemplars have 7"),
    ],
)
def test_features_that_are_not_these_posteriors(cli, posteriors, cause):
    write_data("bad", [["cat"]], [posteriors])
    assert cause in cli("recognize-isolated", "words", "bad", "out", check=False).error


def test_an_exemplar_is_one_word(cli):
    write_data("strings", STRINGS)
    assert "strings-00 has 3 words" in cli("make-dictionaries", "strings", "out", check=False).error


def test_an_input_is_never_the_output(cli):
    assert "test: holds files that" in cli("recognize-isolated", "words", "test", "test", check=False).error


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: data[: len(data) // 2], "words/dictionaries"),
        (lambda data: data.replace(b"<Version> \4\1", b"<Version> \4\2"), "format version 2"),
        (lambda data: data.replace(b"<Context> 4", b"<Context> 5"), "do not fit its context"),
        (lambda data: data.replace(b"<Context> 4", b"<Context> x"), "options are damaged"),
    ],
)
def test_damaged_dictionaries(cli, damage, cause):
    path = Path("words/dictionaries")
    path.write_bytes(damage(path.read_bytes()))
    assert cause in cli("recognize-isolated", "words", "test", "out", check=False).error
