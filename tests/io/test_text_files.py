"""Text as people save it: scp files, text archives, data directories, symbol tables and option files."""

import codecs
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace import InputError, read_object, read_table, write_table
from kaldi_subspace.io.config import read_config
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.symbols import read_symbols
from kaldi_subspace.io.text import read_lines, write_lines
from tests.io.samples import SAMPLES, archive_bytes, assert_same, sample_table

SAVED_AS = {
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "bom": lambda text: text.encode("utf-8-sig"),
    "notepad": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "utf-16-no-mark": lambda text: text.encode("utf-16-le"),
    "tabs": lambda text: text.replace(" ", "\t").encode(),
    "blank-lines": lambda text: ("\n" + text.replace("\nutt", "\n\n \nutt") + "\n\n").encode(),
    "no-last-newline": lambda text: text.rstrip("\n").encode(),
    "trailing-spaces": lambda text: text.replace("\n", "  \n").encode(),
    "concatenated-boms": lambda text: ("\ufeff" + text.replace("\nutt", "\n\ufeffutt")).encode(),
}


@pytest.fixture(params=SAVED_AS)
def save(request):
    def write(name, text):
        Path(name).write_bytes(SAVED_AS[request.param](text))
        return Path(name)

    return write


def test_text_archives(save):
    for name in sorted(set(SAMPLES) - {"wave"}):
        kind, table = sample_table(name)
        path = save("a.txt", archive_bytes(table, kind, binary=False).decode())
        assert_same(dict(read_table(path, kind)), table)
        if name not in ("int", "float", "tokens", "double-matrix", "double-vector"):
            assert_same(dict(read_table(path)), table)


def test_scp_files_and_objects(save):
    with write_table("ark,scp:a.ark,a.scp") as writer:
        writer["utt-žena"] = writer["utt-语"] = np.eye(2)
    assert_same(dict(read_table(save("a.scp", Path("a.scp").read_text()))), dict(read_table("ark:a.ark")))
    assert_same(read_object(save("final.mat", " [\n 1 0\n 0 1 ]\n")), np.eye(2, dtype=np.float32))


def test_data_directories_symbols_and_options(save):
    save("feats.scp", "utt1 a.ark:5\nutt2 a.ark:9\n")
    save("utt2spk", "utt1 é\nutt2 é\n")
    save("spk2utt", "é utt1 utt2\n")
    save("text", "utt1 no\u00a0break\u2028 語\nutt2\n")
    data = DataDir(".")
    assert data.feats == {"utt1": "a.ark:5", "utt2": "a.ark:9"} and data.spk2utt == {"é": ["utt1", "utt2"]}
    assert data.text == {"utt1": ["no\u00a0break\u2028", "語"], "utt2": []}
    assert read_symbols(save("words.txt", "<eps> 0\n#0 1\n語 2\n")) == {"<eps>": 0, "#0": 1, "語": 2}
    options = read_config(save("a.conf", "# note\n--a_b=1 --flag  # why\nbeam='13.0'\n--a-b=-2\n--empty=\n"))
    assert options == {"a-b": "-2", "flag": "true", "beam": "13.0", "empty": ""}


def test_spaces_in_paths():
    Path("my data").mkdir()
    with write_table("ark,scp:my data/a b.ark,my data/a b.scp") as writer:
        writer["a"] = np.eye(2)
    assert_same(dict(read_table("scp:my data/a b.scp")), {"a": np.eye(2)})


def test_non_ascii_keys_and_paths_in_an_ascii_locale():
    with write_table("ark,scp:ž.ark,a.scp") as writer:
        writer["žena"] = np.eye(2)
    environment = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    program = "from kaldi_subspace.cli.main import main; main(['ark-to-npz', 'scp:a.scp', 'folder'])"
    program += "; main(['npz-to-ark', 'folder', 'ark:b.ark'])"
    subprocess.run([sys.executable, "-c", program], env=environment, check=True)
    assert Path("b.ark").read_bytes() == Path("ž.ark").read_bytes() and Path("folder/žena.npy").exists()


@pytest.mark.parametrize(
    ("encoding", "words"), [("iso-8859-2", "žluťoučký kůň"), ("gbk", "语音 识别"), ("cp1252", "a… à\xa0b")]
)
def test_transcripts_in_a_legacy_encoding_match_their_word_list(encoding, words):
    Path("utt2spk").write_text("utt spk\n")
    Path("text").write_text(f"utt {words}\n", encoding)
    Path("words.txt").write_text("".join(f"{word} {id}\n" for id, word in enumerate(words.split(" "))), encoding)
    assert [read_symbols("words.txt")[word] for word in DataDir(".").text["utt"]] == [0, 1]
    write_lines("copy", read_lines("text"))
    assert Path("copy").read_bytes() == Path("text").read_bytes()


@pytest.mark.parametrize(
    ("read", "content", "message"),
    [
        (read_config, b"--beam 13\n", ", line 1: expected --name=value.*'13'"),
        (read_config, b"\nbeam = 13\n", ", line 2: expected --name=value, with no spaces around ="),
        (read_config, b"a='b\n", ", line 1: no closing quotation"),
        (read_symbols, b"a 1\nb 1\n", ": a and b have the same id, 1"),
        (read_symbols, b"a 1\na 2\n", ", line 2: the key a appears twice"),
        (read_symbols, b"new york 1\n", ": new: expected a non-negative 32-bit id"),
        (read_symbols, b"a,1\n", ", line 1: expected a key and its id"),
        (read_lines, "a b\n".encode("utf-16")[:-1], ": begins as UTF-16 text, but is not valid"),
        (read_lines, b"a b\n" + "c d\n".encode("utf-16"), ": is a binary file"),
        (lambda path: list(read_table(f"scp:{path}")), b"a [\n 1 2 ]\n", ", line 1: .*text archive is read with ark:"),
    ],
)
def test_what_is_ambiguous_gets_a_message(read, content, message):
    Path("file").write_bytes(content)
    with pytest.raises(InputError, match=f"^file{message}"):
        read("file")


def data_dir(speakers):
    write_lines("feats.scp", (f"utt{index} a.ark:5" for index in range(len(speakers))))
    write_lines("utt2spk", (f"utt{index} {speaker}" for index, speaker in enumerate(speakers)))
    return DataDir(".")


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("feats.scp", "utt0 a\nutt0 b\n", "feats.scp, line 2: the key utt0 appears twice"),
        ("feats.scp", "\n", "feats.scp: has no utterances"),
        ("utt2spk", "utt0 a\n", "utt2spk: utt1 is in feats.scp but has no speaker .1 of 2"),
        ("utt2spk", "utt0 a b\nutt1 a\n", "utt2spk: utt0: expected one speaker"),
        ("spk2utt", "a utt0 utt1\n", "spk2utt: a: its utterances differ from those in utt2spk"),
        ("text", "utt9 yes\n", "utt2spk: utt9 is in text but has no speaker"),
    ],
)
def test_a_data_directory_whose_files_disagree(name, content, message):
    data = data_dir("ab")
    Path(name).write_text(content)
    with pytest.raises(InputError, match=message):
        _ = data.split(1), data.text


def test_splits_are_contiguous_even_and_keep_speakers_whole():
    rng = np.random.default_rng(0)
    for _ in range(60):
        sizes, jobs = rng.integers(1, 9, rng.integers(1, 12)), int(rng.integers(1, 14))
        data = data_dir(np.repeat(np.arange(len(sizes)), sizes))
        runs = data.split(jobs)
        lengths = [len(run) for run in runs]
        assert len(runs) == jobs and [utt for run in runs for utt in run] == list(data.feats)
        if jobs <= len(sizes):
            assert sum(len({data.utt2spk[utt] for utt in run}) for run in runs) == len(sizes)
            longest_speaker = sizes.max()
            assert min(lengths) > 0 and np.abs(np.diff(lengths)).max(initial=0) <= longest_speaker
        else:
            assert max(lengths) - min(lengths) <= 1
