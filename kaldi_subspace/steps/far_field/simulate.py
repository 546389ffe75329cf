"""Parallel data: a data directory as a distant microphone would have heard it."""

import logging
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kaldi_subspace.enhance import rooms
from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import check_not_an_input
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.recordings import Audio, Recordings, read_audio
from kaldi_subspace.io.text import encode
from kaldi_subspace.io.wave import Wave
from kaldi_subspace.steps.far_field.options import SimulationOptions
from kaldi_subspace.steps.far_field.twins import MAP_FILE
from kaldi_subspace.steps.options import JobOptions
from kaldi_subspace.steps.preparation.files import claimed, scp_name, write_archive, write_sorted, write_speakers
from kaldi_subspace.steps.running.jobs import Job, Jobs

log = logging.getLogger(__name__)

# What describes an earlier run's audio. wav.scp goes first and comes back last.
_STALE = ("wav.scp", "feats.scp", "cmvn.scp", "text", "utt2dur", "reco2dur", "utt2num_frames")


class _Copy(NamedTuple):
    utt: str
    speaker: str
    room: Path | None
    snr: float | None


def simulate_distant(data_dir: Path, distant_dir: Path, options: SimulationOptions, job_options: JobOptions) -> None:
    data, recordings = DataDir(data_dir), Recordings(data_dir)
    check_not_an_input(distant_dir, [data_dir], "the input")
    copies = [(utt, copy) for utt, own in _plan(data, recordings, options).items() for copy in own]
    text = data.text if (data_dir / "text").exists() else {}
    first = next(iter(recordings.by_recording()))
    _check_rates(_read_sounds(options), recordings.read(first).rate, recordings, first)
    with claimed(distant_dir, "simulate-distant"):
        with Jobs(job_options, distant_dir / "log") as jobs:
            for stale in [*(distant_dir / name for name in _STALE), *distant_dir.glob("wav.*.ark")]:
                stale.unlink(missing_ok=True)
            results = jobs.run("simulate", _simulate, data_dir=data_dir, distant_dir=distant_dir, options=options)
        write_speakers(distant_dir, {copy.utt: copy.speaker for _, copy in copies})
        write_sorted(distant_dir / MAP_FILE, {copy.utt: utt for utt, copy in copies})
        write_sorted(distant_dir / "utt2condition", {copy.utt: _condition(copy) for _, copy in copies})
        if text:
            write_sorted(distant_dir / "text", {copy.utt: " ".join(text[utt]) for utt, copy in copies if utt in text})
        write_sorted(distant_dir / "wav.scp", {utt: entry for entries in results for utt, entry in entries.items()})
    log.info(f"{distant_dir}: {len(copies)} simulated utterances from the {len(recordings.segments)} of {data_dir}")


def _plan(data: DataDir, recordings: Recordings, options: SimulationOptions) -> dict[str, list[_Copy]]:
    """Each utterance's copies. A speaker stays in one room for a whole copy, so that CMVN sees one channel."""
    if unknown := [utt for utt in recordings.segments if utt not in data.utt2spk]:
        raise InputError(f"{data.path / 'utt2spk'}: {unknown[0]} is in {recordings.source.name} but has no speaker")
    place_of = {speaker: place for place, speaker in enumerate(sorted(data.spk2utt, key=encode))}
    prefixes = [f"{options.prefix}{n + 1}-" if options.prefix else "" for n in range(options.num_copies)]

    def in_turn(choices: tuple, turn: int) -> Any:
        return choices[turn % len(choices)] if choices else None

    plan = {}
    for place, utt in enumerate(sorted(recordings.segments, key=encode)):
        speaker = data.utt2spk[utt]
        plan[utt] = [
            _Copy(
                prefix + utt,
                prefix + speaker,
                in_turn(options.rooms, place_of[speaker] + n),
                in_turn(options.snrs, place + n),
            )
            for n, prefix in enumerate(prefixes)
        ]
    return plan


def _condition(copy: _Copy) -> str:
    room = "_".join(copy.room.name.split()) if copy.room else "none"
    return f"room={room} snr={'none' if copy.snr is None else format(copy.snr, 'g')}"


def _read_sounds(options: SimulationOptions) -> dict[Path, Audio]:
    """The first channel of each impulse response and noise."""
    sounds = {}
    for path in dict.fromkeys(options.rooms + options.noises):
        rate, samples = read_audio(path)
        if not samples[:, 0].any():
            raise InputError(f"{path}: is empty or silent")
        sounds[path] = Audio(rate, samples[:, 0].astype(np.float64))
    return sounds


def _check_rates(sounds: dict[Path, Audio], rate: int, recordings: Recordings, recording: str) -> None:
    for path, sound in sounds.items():
        if sound.rate != rate:
            raise InputError(
                f"{path}: its sample rate is {sound.rate} Hz, but that of {recording} in {recordings.scp} is "
                f"{rate} Hz; resample one of them, as with sox's -r"
            )


def _simulate(job: Job, data_dir: Path, distant_dir: Path, options: SimulationOptions) -> dict[str, str]:
    """The job's lines of wav.scp. Jobs share out recordings, so that each is read once."""
    recordings, sounds = Recordings(data_dir), _read_sounds(options)
    plan = _plan(DataDir(data_dir), recordings, options)

    def waves() -> Iterator[tuple[str, Any]]:
        for recording, utts in list(recordings.by_recording().items())[job.number - 1 :: job.count]:
            rate, samples = recordings.read(recording)
            _check_rates(sounds, rate, recordings, recording)
            for utt in utts:
                channel = recordings.channel(utt, samples.shape[1], options.channel)
                speech = samples[recordings.span(utt, len(samples), rate), channel].astype(np.float64)
                for copy in plan[utt]:
                    yield copy.utt, Wave(rate, rooms.to_pcm(_heard(speech, rate, copy, sounds, options)))

    path = distant_dir / f"wav.{job.number}.ark"
    return {utt: f"{scp_name(path)}:{offset}" for utt, offset in write_archive(path, waves(), "wave").items()}


def _heard(
    speech: np.ndarray, rate: int, copy: _Copy, sounds: dict[Path, Audio], options: SimulationOptions
) -> np.ndarray:
    if not len(speech):
        return speech
    if copy.room:
        speech = rooms.reverberate(speech, sounds[copy.room].samples)
    if copy.snr is None:
        return speech
    rng = np.random.default_rng([zlib.crc32(encode(copy.utt)), options.seed])  # the same for any number of jobs
    if options.noises:
        noise = rooms.recorded_noise(
            len(speech), sounds[options.noises[rng.integers(len(options.noises))]].samples, rng
        )
    else:
        noise = rooms.gaussian_noise(len(speech), rate, options.noise_color, rng)
    return rooms.add_noise(speech, noise, copy.snr)
