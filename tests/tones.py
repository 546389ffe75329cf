"""A corpus whose phones are tones, so that the truth of every frame is known."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import soundfile

RATE = 8000
FREQUENCIES = {"SIL": 0, "a": 400, "b": 900, "c": 1700, "d": 2900}
# With a prefix, a pair of homophones, and a word with two pronunciations.
LEXICON = [
    ("AB", "a b"),
    ("ABC", "a b c"),
    ("DA", "d a"),
    ("DAH", "d a"),
    ("CD", "c d"),
    ("BD", "b d"),
    ("BD", "b a d"),
]


@dataclass
class Tones:
    folder: Path  # <speaker>/<n>.wav and .txt, and lexicon.txt
    data: Path
    phones: dict  # utterance -> the phone at the middle of each frame

    @property
    def lexicon(self):
        return self.folder / "lexicon.txt"


def write(path, lines):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("".join(f"{line}\n" for line in lines))
    return path


def make_tones(root, speakers=("ann", "bob", "cy"), utterances=8):
    random, tones = np.random.default_rng(0), Tones(root / "corpus", root / "data", {})
    spoken = [entry for entry in LEXICON if entry[0] != "DAH"]
    tables = {"wav.scp": [], "text": [], "utt2spk": []}
    for speaker in speakers:
        for number in range(utterances):
            words, phones = [], ["SIL"]
            while len(words) < 3:
                word, sounds = spoken[random.integers(len(spoken))]
                if sounds[0] != phones[-1]:  # two equal tones in a row would be one
                    words.append(word)
                    phones += sounds.split() + ["SIL"] * int(len(words) == 3 or random.random() < 0.3)
            labels = np.repeat(phones, random.integers(700, 1300, len(phones)))
            pitch = np.array([FREQUENCIES[phone] for phone in labels])
            samples = 3000 * np.sin(2 * np.pi * pitch * np.arange(len(pitch)) / RATE) + random.normal(
                0, 300, len(pitch)
            )
            utt, path = f"{speaker}-{number}", write(tones.folder / speaker / f"{number}.txt", [" ".join(words)])
            soundfile.write(path.with_suffix(".wav"), samples.astype(np.int16), RATE)
            tones.phones[utt] = labels[100:-99:80]
            for name, value in zip(tables, (path.with_suffix(".wav"), " ".join(words), speaker), strict=True):
                tables[name].append(f"{utt} {value}")
    for name, lines in tables.items():
        write(tones.data / name, lines)
    write(tones.lexicon, map(" ".join, LEXICON))
    return tones
