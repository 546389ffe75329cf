"""A folder of recordings and transcripts, divided by speaker into a training and a test data directory."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.recordings import Recordings
from kaldi_subspace.io.text import read_keyed_lines, read_lines, split_fields
from kaldi_subspace.steps.preparation.files import scp_name, write_sorted, write_speakers

log = logging.getLogger(__name__)

_AUDIO = (".wav", ".flac")
_TRANSCRIPTS = (".txt", ".lab")


@dataclass(frozen=True)
class RawCorpus:
    lexicon: Path
    arpa: Path | None
    wav: dict[str, str]
    segments: dict[str, str]  # empty if each recording is an utterance
    text: dict[str, str]
    utt2spk: dict[str, str]

    @classmethod
    def read(cls, directory: Path) -> Self:
        """A Kaldi data directory, or a folder for each speaker with a transcript beside each recording."""
        if not directory.is_dir():
            raise InputError(f"{directory}: no such directory")
        lexicon = _first_file(directory / name for name in ("lexicon.txt", "lexiconp.txt"))
        if lexicon is None:
            raise InputError(f"{directory / 'lexicon.txt'}: no such file; it has a word and its phones on each line")
        arpa = _first_file(directory / name for name in ("lm.arpa", "lm.arpa.gz"))
        wav, segments, text, utt2spk = (_read_data_dir if (directory / "wav.scp").exists() else _read_folders)(
            directory
        )
        if bare := [utt for utt in segments or wav if utt not in text]:
            log.warning("%s: leaving out %d utterances with no transcript, such as %s", directory, len(bare), bare[0])
        utt2spk = {utt: utt2spk[utt] for utt in segments or wav if utt in text}
        if (count := len(set(utt2spk.values()))) < 2:
            raise InputError(
                f"{directory}: has transcribed audio by {count} speaker{'s' * (count != 1)}, and the test needs one "
                "that training never hears; expected <speaker>/<name>.wav and <name>.txt, or wav.scp, text and utt2spk"
            )
        return cls(lexicon, arpa, wav, segments, text, utt2spk)

    def files(self) -> list[Path]:
        return [self.lexicon, *filter(None, [self.arpa]), *map(Path, self.wav.values())]

    def write_split(self, train: Path, test: Path, test_share: float, seed: int) -> None:
        speakers = np.random.default_rng(seed).permutation(sorted(set(self.utt2spk.values()))).tolist()
        count = min(max(round(test_share * len(speakers)), 1), len(speakers) - 1)
        self._write(test, set(speakers[:count]))
        self._write(train, set(speakers[count:]))

    def _write(self, data_dir: Path, speakers: set[str]) -> None:
        utts = [utt for utt, speaker in self.utt2spk.items() if speaker in speakers]
        recordings = [split_fields(self.segments[utt])[0] for utt in utts] if self.segments else utts
        data_dir.mkdir(parents=True, exist_ok=True)
        write_speakers(data_dir, {utt: self.utt2spk[utt] for utt in utts})
        write_sorted(data_dir / "wav.scp", {recording: self.wav[recording] for recording in recordings})
        write_sorted(data_dir / "text", {utt: self.text[utt] for utt in utts})
        if self.segments:
            write_sorted(data_dir / "segments", {utt: self.segments[utt] for utt in utts})


def _first_file(paths: Iterable[Path]) -> Path | None:
    return next((path for path in paths if path.is_file()), None)


def _read_data_dir(directory: Path) -> tuple[dict[str, str], ...]:
    """A relative file name counts from the working directory, as in Kaldi, or failing that from the corpus."""
    data, recordings = DataDir(directory), Recordings(directory)
    wav = {}
    for name, entry in recordings.entries.items():
        found = next(
            (path for path in (Path(entry.filename), directory / entry.filename) if os.path.isfile(path)), None
        )
        wav[name] = scp_name(found) if found else entry.location
    segments = {} if recordings.source == recordings.scp else read_keyed_lines(recordings.source)
    return wav, segments, {utt: " ".join(words) for utt, words in data.text.items()}, data.utt2spk


def _read_folders(directory: Path) -> tuple[dict[str, str], ...]:
    wav: dict[str, str] = {}
    text, utt2spk = {}, {}
    for folder in sorted(path for path in directory.iterdir() if path.is_dir()):
        speaker = "_".join(folder.name.split())
        for path in sorted(folder.rglob("[!.]*")):
            if path.suffix.lower() in _AUDIO:
                utt = "_".join("-".join(path.relative_to(directory).with_suffix("").parts).split())
                if utt in wav:
                    raise InputError(f"{path}: would be the utterance {utt}, as is {wav[utt]}")
                wav[utt], utt2spk[utt] = scp_name(path), speaker
                if transcript := _first_file(map(path.with_suffix, _TRANSCRIPTS)):
                    text[utt] = " ".join(read_lines(transcript))
    return wav, {}, text, utt2spk
