#!/usr/bin/env python3
"""Make a data directory of strings, by joining each speaker's utterances end to end. Each is used once.

A string is named <speaker>-<name of out_dir>-<number>, and <out_dir>/joined_from lists its parts.
"""

import argparse
import sys
import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import soundfile

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.recordings import Recordings
from kaldi_subspace.io.text import encode
from kaldi_subspace.steps.preparation.files import claimed, scp_name, write_sorted, write_speakers

SHORTEST, LONGEST = 3, 7
REPEAT_CHANCE = 0.1  # of saying the last word again, over and above chance


def strings(utts: list[str], text: dict[str, list[str]], rng: np.random.Generator) -> Iterator[list[str]]:
    left = [utts[index] for index in rng.permutation(len(utts))]
    while left:
        string = [left.pop()]
        for _ in range(min(int(rng.integers(SHORTEST, LONGEST + 1)) - 1, len(left))):
            same = [utt for utt in left if text[utt] == text[string[-1]]]
            string.append(same[0] if same and rng.random() < REPEAT_CHANCE else left[-1])
            left.remove(string[-1])
        yield string


def join(data: DataDir, out_dir: Path) -> None:
    recordings = Recordings(data.path)
    if (data.path / "segments").exists():
        raise InputError(f"{data.path}: has segments, but each utterance must be a recording of its own")
    if missing := [utt for utt in data.utt2spk if utt not in data.text or utt not in recordings.segments]:
        raise InputError(f"{data.path}: {missing[0]} is in utt2spk, but not in both text and wav.scp")
    wavs: dict[str, str] = {}
    text, speakers, sources = {}, {}, {}
    with claimed(out_dir, "join_recordings"):
        (out_dir / "audio").mkdir(exist_ok=True)
        for speaker, utts in data.spk2utt.items():
            for number, string in enumerate(
                strings(utts, data.text, np.random.default_rng(zlib.crc32(encode(speaker))))
            ):
                name, parts = f"{speaker}-{out_dir.name}-{number:05d}", [recordings.read(utt) for utt in string]
                for utt, part in zip(string, parts, strict=True):
                    if (part.rate, part.samples.shape[1]) != (parts[0].rate, parts[0].samples.shape[1]):
                        raise InputError(f"{recordings.scp}: {utt} and {string[0]} differ in sampling rate or channels")
                wavs[name] = scp_name(out_dir / f"audio/{len(wavs)}.wav")
                samples = np.rint(np.concatenate([part.samples for part in parts])).clip(-32768, 32767)
                soundfile.write(wavs[name], samples.astype(np.int16), parts[0].rate)
                text[name] = " ".join(word for utt in string for word in data.text[utt])
                speakers[name], sources[name] = speaker, " ".join(string)
        for file, table in {"wav.scp": wavs, "text": text, "joined_from": sources}.items():
            write_sorted(out_dir / file, table)
        write_speakers(out_dir, speakers)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("out_dir", type=Path)
    arguments = parser.parse_args()
    try:
        join(DataDir(arguments.data), arguments.out_dir)
    except InputError as error:
        sys.exit(f"ERROR (join_recordings.py) {error}")
