"""lhotse's cuts, or its recordings and supervisions, as a data directory with an utterance for each supervision."""

import logging
import os
import shlex
import shutil
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import remove_unfinished
from kaldi_subspace.io.objects import write_object
from kaldi_subspace.io.text import encode
from kaldi_subspace.steps.manifests.files import blaming, frames_of, lhotse, read_cuts, read_manifest, speaker_of
from kaldi_subspace.steps.manifests.options import ImportOptions
from kaldi_subspace.steps.preparation.feature_files import FeatureArchive, install_features
from kaldi_subspace.steps.preparation.files import claimed, scp_name, write_sorted, write_speakers

log = logging.getLogger(__name__)

_FILES = "feats.scp cmvn.scp utt2num_frames frame_shift wav.scp segments reco2dur text spk2gender utt2lang".split()  # noqa: SIM905


class _Utterance(NamedTuple):
    cut: Any
    supervision: Any  # its times count from the cut's start


def lhotse_to_data(manifests: list[Path], data_dir: Path, options: ImportOptions) -> None:
    """`manifests` is a cut set, or recordings and then supervisions."""
    source = manifests[-1]
    cuts = read_cuts(source) if len(manifests) == 1 else _supervised_cuts(*manifests)
    if bare := [cut.id for cut in cuts if not cut.supervisions]:
        log.warning("%s: %d cuts have no supervision, such as %s; each is one utterance", source, len(bare), bare[0])
    utterances = _named(
        [_Utterance(cut, own) for cut in cuts for own in cut.supervisions or cut.fill_supervision().supervisions],
        source,
    )
    has_audio = _all_or_none(cuts, "recording", source)
    has_features = options.features and _all_or_none(cuts, "features", source)
    if not has_audio and not has_features:
        raise InputError(f"{source}: its cuts have no recordings, and give no features")
    utt2spk = {utt: speaker_of(own) for utt, (_, own) in utterances.items()}
    with claimed(data_dir, "lhotse-to-data"):
        for name in _FILES:
            (data_dir / name).unlink(missing_ok=True)
        _write_descriptions(data_dir, utterances, utt2spk)
        if has_audio:
            _write_audio(data_dir, utterances, source)
        if has_features:
            (data_dir / "data").mkdir(exist_ok=True)
            remove_unfinished(data_dir / "data")
            features = _features(utterances, source)
            archive = FeatureArchive.write(data_dir / "data/feats.ark", features, utt2spk, options.compress)
            install_features(data_dir, [archive], data_dir / "data/cmvn.ark", cuts[0].frame_shift)
    log.info("%s: %d utterances, %s features", data_dir, len(utterances), "with" if has_features else "without")


def _supervised_cuts(recordings_path: Path, supervisions_path: Path) -> list[Any]:
    recordings = {recording.id: recording for recording in read_manifest(recordings_path, lhotse.RecordingSet)}
    cuts = []
    for own in read_manifest(supervisions_path, lhotse.SupervisionSet):
        if own.recording_id not in recordings:
            raise InputError(
                f"{supervisions_path}: {own.id}: its recording {own.recording_id} is not in {recordings_path}"
            )
        channel, *others = own.channel if isinstance(own.channel, list) else [own.channel]
        if others:
            raise InputError(f"{supervisions_path}: {own.id}: spans several channels, and an utterance has one")
        recording = recordings[own.recording_id]
        cuts.append(
            lhotse.MonoCut(own.id, own.start, own.duration, channel, [own.with_offset(-own.start)], recording=recording)
        )
    return cuts


def _all_or_none(cuts: list[Any], part: str, source: Path) -> bool:
    lacking = [cut.id for cut in cuts if getattr(cut, part) is None]
    if 0 < len(lacking) < len(cuts):
        raise InputError(f"{source}: {lacking[0]} has no {part}, but other cuts have")
    return not lacking


def _named(utterances: list[_Utterance], source: Path) -> dict[str, _Utterance]:
    """Kaldi needs utterances to sort as their speakers do. If the ids do not, each gets its speaker in front."""
    seen: set[str] = set()
    for cut, own in utterances:
        for name in [own.id, cut.recording.id] if cut.has_recording else [own.id]:
            if name.split() != [name]:
                raise InputError(f"{source}: {name!r}: Kaldi's keys cannot be empty or hold white space")
        if own.id in seen:
            raise InputError(f"{source}: the supervision {own.id} occurs twice")
        if cut.start + own.start < 0 or own.duration <= 0:
            raise InputError(f"{source}: {own.id}: starts before its recording, or has no length")
        seen.add(own.id)
    for prefixed in (False, True):
        named = {f"{speaker_of(u.supervision)}-" * prefixed + u.supervision.id: u for u in utterances}
        speakers = [speaker_of(named[utt].supervision) for utt in sorted(named, key=encode)]
        disorder = [pair for pair in pairwise(speakers) if encode(pair[0]) > encode(pair[1])]
        if not disorder and len(named) == len(utterances):
            if prefixed:
                log.info("utterances are named <speaker>-<supervision>, so that they sort by speaker")
            return named
    clash = " and ".join(disorder[0]) if disorder else "two speakers"
    raise InputError(f"{source}: the utterances of {clash} cannot be sorted apart, as Kaldi needs; rename one speaker")


def _write_descriptions(data_dir: Path, utterances: dict[str, _Utterance], utt2spk: dict[str, str]) -> None:
    supervisions = {utt: own for utt, (_, own) in utterances.items()}
    write_speakers(data_dir, utt2spk)
    write_sorted(data_dir / "utt2dur", {utt: round(own.duration, 7) for utt, own in supervisions.items()})
    if texts := {utt: " ".join(own.text.split()) for utt, own in supervisions.items() if own.text is not None}:
        write_sorted(data_dir / "text", texts)
        if len(texts) < len(supervisions):
            log.warning("%s: %d utterances have no text", data_dir, len(supervisions) - len(texts))
    if all(own.language for own in supervisions.values()):
        write_sorted(data_dir / "utt2lang", {utt: "_".join(own.language.split()) for utt, own in supervisions.items()})
    genders = {utt2spk[utt]: str(own.gender)[:1].lower() for utt, own in supervisions.items()}
    if set(genders.values()) <= {"f", "m"}:
        write_sorted(data_dir / "spk2gender", genders)


def _write_audio(data_dir: Path, utterances: dict[str, _Utterance], source: Path) -> None:
    """Kaldi's recordings have one channel, so each channel of a wider one becomes `<recording>-<channel>`."""
    locations: dict[str, str] = {}
    segments, durations = {}, {}
    for utt, (cut, own) in utterances.items():
        recording = cut.recording
        name = recording.id if recording.num_channels == 1 else f"{recording.id}-{cut.channel}"
        if name not in locations:
            durations[name] = round(recording.duration, 7)
            locations[name] = _direct_location(recording) or _converted(
                cut, data_dir / f"audio/{len(locations)}.wav", source
            )
        segments[utt] = f"{name} {cut.start + own.start:.7f} {cut.start + own.end:.7f}"
    write_sorted(data_dir / "wav.scp", locations)
    write_sorted(data_dir / "reco2dur", durations)
    write_sorted(data_dir / "segments", segments)


def _direct_location(recording: Any) -> str | None:
    """An entry of wav.scp for the audio as it is stored, if there can be one."""
    if recording.transforms or recording.num_channels > 1:
        return None
    kind, stored = recording.sources[0].type, recording.sources[0].source
    if kind == "command" and "\n" not in stored:
        return f"{stored.strip()} |"
    suffix = os.path.splitext(stored)[1].lower() if kind == "file" else ""
    if suffix == ".flac" and shutil.which("flac"):  # Kaldi's own programs read only WAV
        return f"flac -cds {shlex.quote(scp_name(Path(stored)))} |"
    return scp_name(Path(stored)) if suffix in (".wav", ".flac") else None


def _converted(cut: Any, path: Path, source: Path) -> str:
    with blaming(f"{source}: {cut.recording.id}"):
        samples = cut.recording.load_audio(channels=cut.channel)[0]
    path.parent.mkdir(exist_ok=True)
    write_object(path, (cut.recording.sampling_rate, np.clip(np.rint(samples * 32768), -32768, 32767)), kind="wave")
    return scp_name(path)


def _features(utterances: dict[str, _Utterance], source: Path) -> Iterator[tuple[str, np.ndarray]]:
    first = next(iter(utterances.values())).cut
    loaded, feats = None, np.empty(0)
    for utt, (cut, own) in utterances.items():
        if (cut.num_features, cut.frame_shift) != (first.num_features, first.frame_shift):
            raise InputError(f"{source}: {cut.id}: its features differ in dimension or frame shift from {first.id}'s")
        if cut is not loaded:
            with blaming(f"{source}: {cut.id}"):
                loaded, feats = cut, cut.load_features()
            if not np.isfinite(feats).all():
                raise InputError(f"{source}: {cut.id}: its features hold a NaN or an infinity")
        yield utt, feats[frames_of(own, cut.frame_shift)]
