"""The audio of a data directory: `wav.scp`, and the `segments` that cut its recordings into utterances."""

import io
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.bytestream import ByteReader, CutShort, FormatError
from kaldi_subspace.io.scripts import index_script
from kaldi_subspace.io.streams import open_bytes, split_offset
from kaldi_subspace.io.text import read_keyed_lines, split_fields
from kaldi_subspace.io.wave import read_wave

TO_THE_END = -1.0
_MAX_OVERSHOOT = 0.5  # seconds that a segment may run past its recording, as in Kaldi


class Audio(NamedTuple):
    rate: int
    samples: np.ndarray  # [N, channels], on the 16-bit scale


class Segment(NamedTuple):
    recording: str
    start: float = 0.0
    end: float = TO_THE_END
    channel: int | None = None


class Recordings:
    """Without a `segments` file, each recording is one utterance."""

    def __init__(self, data_dir: Path) -> None:
        self.scp = data_dir / "wav.scp"
        self.entries = index_script(self.scp, allow_pipes=True)
        path = data_dir / "segments"
        self.source = path if path.exists() else self.scp  # the file that lists the utterances
        if path.exists():
            lines = read_keyed_lines(path, "a recording and two times")
            self.segments = {utt: self._parse(utt, line) for utt, line in lines.items()}
        else:
            self.segments = {recording: Segment(recording) for recording in self.entries}
        if not self.segments:
            raise InputError(f"{self.source}: has no utterances")

    def _parse(self, utt: str, line: str) -> Segment:
        try:
            recording, start, end, *channel = split_fields(line)
            if len(channel) > 1 or not all(map(str.isdecimal, channel)):
                raise ValueError
            segment = Segment(recording, float(start), float(end), int(channel[0]) if channel else None)
        except ValueError:
            raise InputError(f"{self.source}: {utt}: expected a recording and two times, not {line[:80]!r}") from None
        if not 0 <= segment.start < math.inf or not (segment.end > segment.start or segment.end == TO_THE_END):
            raise InputError(f"{self.source}: {utt}: {start} to {end} is no span of time; an end of -1 takes the rest")
        if recording not in self.entries:
            raise InputError(f"{self.source}: {utt}: its recording {recording} is not in {self.scp}")
        return segment

    def by_recording(self) -> dict[str, list[str]]:
        """The utterances of each recording that has any."""
        groups: dict[str, list[str]] = {}
        for utt, segment in self.segments.items():
            groups.setdefault(segment.recording, []).append(utt)
        return groups

    def read(self, recording: str) -> Audio:
        entry = self.entries[recording]
        try:
            with open_bytes(entry.filename) as reader:
                if split_offset(entry.filename)[1] is not None:
                    return _read_pcm(reader, alone=False)
                return _decode(bytes(reader.rest()))
        except FormatError as error:
            raise InputError(f"{self.scp}, line {entry.line}: {recording} {entry.location[:400]}: {error}") from None

    def span(self, utt: str, num_samples: int, rate: int) -> slice:
        """The utterance's samples in its recording."""
        segment, duration = self.segments[utt], num_samples / rate
        if segment.start > duration or segment.end > duration + _MAX_OVERSHOOT:
            raise InputError(
                f"{self.source}: {utt}: runs from {segment.start:g} to {segment.end:g} s, "
                f"but {segment.recording} lasts {duration:.3f} s"
            )
        end = num_samples if segment.end == TO_THE_END else min(int(segment.end * rate + 0.5), num_samples)
        return slice(int(segment.start * rate + 0.5), end)

    def channel(self, utt: str, num_channels: int, default: int | None) -> int:
        """That of the utterance's line in `segments`, or else `default`, or else the only one."""
        own = self.segments[utt].channel
        channel = default if own is None else own
        if (channel is None and num_channels > 1) or (channel or 0) >= num_channels:
            raise InputError(
                f"{self.source}: {utt}: its audio has {num_channels} channel{'s' * (num_channels > 1)}; "
                "choose one, from 0, with --channel or a fifth field in segments"
            )
        return channel or 0


def read_audio(path: Path) -> Audio:
    """One WAV or FLAC file."""
    try:
        return _decode(path.read_bytes())
    except FormatError as error:
        raise InputError(f"{path}: {error}") from None


def _read_pcm(reader: ByteReader, alone: bool) -> Audio:
    rate, samples = read_wave(reader, alone)
    return Audio(rate, samples[:, None] if samples.ndim == 1 else samples)


def _decode(data: bytes) -> Audio:
    # libsndfile takes a WAV file that was cut short for a whole one, so the usual kind goes to our own reader.
    if data[:4] + data[8:16] == b"RIFFWAVEfmt " and data[20:22] + data[34:36] == b"\x01\0\x10\0":
        return _read_pcm(ByteReader(io.BytesIO(data).read), alone=True)
    try:
        with soundfile.SoundFile(io.BytesIO(data)) as file:
            pieces = [np.empty((0, file.channels), np.float32)]
            while len(piece := file.read(1 << 20, "float32", always_2d=True)):
                pieces.append(piece * 32768)
            audio, stated = Audio(file.samplerate, np.concatenate(pieces)), file.frames
    except soundfile.LibsndfileError as error:
        raise FormatError(f"is not WAV or FLAC audio, or is damaged ({error.error_string.strip()})") from None
    if data[:4] == b"fLaC" and len(audio.samples) < stated < 2**62:  # a stream states no length
        raise CutShort(f"it has {len(audio.samples)} of its {stated} samples")
    if not np.isfinite(audio.samples).all():
        raise FormatError("has a sample that is NaN or infinite")
    return audio
