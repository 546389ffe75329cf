"""A data directory as lhotse's recordings, supervisions and cuts, all on the time base of the recordings."""

import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.recordings import Recordings
from kaldi_subspace.io.streams import is_command, split_offset
from kaldi_subspace.io.tables import read_entries
from kaldi_subspace.io.text import read_keyed_lines
from kaldi_subspace.steps.manifests.files import lhotse, write_manifest
from kaldi_subspace.steps.manifests.options import ExportOptions
from kaldi_subspace.steps.preparation.files import claimed, scp_name, write_archive

log = logging.getLogger(__name__)

_MAX_SHORTFALL = 0.06  # seconds of a segment that its frames may leave out: a window, and rounded times


def data_to_lhotse(data_dir: Path, out_dir: Path, options: ExportOptions) -> None:
    data = DataDir(data_dir)
    has_features, has_audio = (data_dir / "feats.scp").exists(), (data_dir / "wav.scp").exists()
    if not has_features and not has_audio:
        raise InputError(f"{data_dir}: has neither wav.scp nor feats.scp")
    with claimed(out_dir, "data-to-lhotse"):
        cuts = _audio_cuts(Recordings(data_dir)) if has_audio else {}
        features = _features(data, out_dir, options) if has_features else {}
        if not has_audio:
            cuts = {utt: lhotse.MonoCut(utt, 0.0, stored.duration, 0) for utt, stored in features.items()}
        if stray := [utt for utt in features if utt not in cuts]:
            raise InputError(f"{data_dir / 'feats.scp'}: {stray[0]} has no audio in wav.scp or segments")
        supervisions = _supervisions(data, cuts)
        made = []
        for utt, cut in cuts.items():
            if utt in features:
                cut = _with_features(cut, features[utt], data_dir)
            elif has_features:
                log.warning("%s has no features, so it gets a supervision but no cut", utt)
                continue
            made.append(replace(cut, supervisions=[replace(supervisions[utt], start=0.0, duration=cut.duration)]))
        for name in ("cuts", "recordings"):
            (out_dir / f"{name}.jsonl.gz").unlink(missing_ok=True)
        if has_audio:
            recordings = {cut.recording.id: cut.recording for cut in cuts.values()}
            write_manifest(out_dir / "recordings.jsonl.gz", recordings.values())
        write_manifest(out_dir / "supervisions.jsonl.gz", supervisions.values())
        write_manifest(out_dir / "cuts.jsonl.gz", made)
    log.info("%s: %d cuts, %s features", out_dir, len(made), "with" if has_features else "without")


def _audio_cuts(recordings: Recordings) -> dict[str, Any]:
    cuts = {}
    for name, utts in recordings.by_recording().items():
        location = recordings.entries[name].filename
        if split_offset(location)[1] is not None:
            raise InputError(f"{recordings.scp}: {name}: lhotse cannot read audio from an archive")
        rate, samples = recordings.read(name)
        length, channels = samples.shape
        kind, source = (
            ("command", location[:-1].rstrip()) if is_command(location) else ("file", os.path.abspath(location))
        )
        recording = lhotse.Recording(
            name, [lhotse.AudioSource(kind, list(range(channels)), source)], rate, length, length / rate
        )
        for utt in utts:
            span = recordings.span(utt, length, rate)
            if span.stop <= span.start:
                raise InputError(f"{recordings.source}: {utt}: has no samples")
            channel = recordings.channel(utt, channels, 0)  # as Kaldi's features take
            cuts[utt] = lhotse.MonoCut(
                utt, span.start / rate, (span.stop - span.start) / rate, channel, recording=recording
            )
    return {utt: cuts[utt] for utt in recordings.segments}


def _supervisions(data: DataDir, cuts: dict[str, Any]) -> dict[str, Any]:
    def optional(name: str) -> dict[str, str]:
        return read_keyed_lines(data.path / name) if (data.path / name).exists() else {}

    texts, genders, languages = optional("text"), optional("spk2gender"), optional("utt2lang")
    if unknown := [utt for utt in cuts if utt not in data.utt2spk]:
        raise InputError(f"{data.path / 'utt2spk'}: {unknown[0]} has no speaker")
    return {
        utt: lhotse.SupervisionSegment(
            id=utt,
            recording_id=cut.recording.id if cut.has_recording else utt,
            start=cut.start,
            duration=cut.duration,
            channel=cut.channel,
            text=texts.get(utt),
            language=languages.get(utt),
            speaker=data.utt2spk[utt],
            gender=genders.get(data.utt2spk[utt]),
        )
        for utt, cut in cuts.items()
    }


def _features(data: DataDir, out_dir: Path, options: ExportOptions) -> dict[str, Any]:
    """They stay in their archives, but for commands and ranges, which lhotse cannot follow."""
    shift = options.frame_shift / 1000 if options.frame_shift else data.frame_shift
    scp = str(data.path / "feats.scp")
    indirect = {utt: entry for utt, entry in data.feats.items() if is_command(entry) or entry.endswith("]")}
    places = {utt: os.path.abspath(entry) for utt, entry in data.feats.items()}
    if indirect:
        offsets = write_archive(out_dir / "feats.ark", read_entries(indirect, "matrix", scp))
        places |= {utt: f"{scp_name(out_dir / 'feats.ark')}:{offset}" for utt, offset in offsets.items()}
    return {
        utt: lhotse.Features(
            type="kaldi",
            num_frames=len(feats),
            num_features=feats.shape[1],
            frame_shift=shift,
            sampling_rate=options.sample_frequency,
            start=0.0,
            duration=round(len(feats) * shift, 8),
            storage_type="kaldiio",
            storage_path=places[utt],
            storage_key=utt,
            recording_id=utt,
            channels=0,
        )
        for utt, feats in read_entries(places, "matrix", scp)
        if len(feats)
    }


def _with_features(cut: Any, features: Any, data_dir: Path) -> Any:
    """lhotse counts a cut's frames from its duration, so a cut ends with its last frame where Kaldi snipped some."""
    if not cut.has_recording:
        return replace(cut, features=features)
    rate, shift = cut.recording.sampling_rate, features.frame_shift
    fits = lhotse.utils.compute_num_frames(cut.duration, shift, rate) == features.num_frames
    if not fits and not 0 <= cut.duration - features.duration <= _MAX_SHORTFALL + shift:
        raise InputError(
            f"{data_dir / 'feats.scp'}: {cut.id}: {features.num_frames} frames of {shift:g} s do not span its "
            f"{cut.duration:.3f} s of audio; are the features older than the segments? See also --frame-shift"
        )
    times = {"start": cut.start, "duration": cut.duration if fits else features.duration}
    features = replace(features, sampling_rate=rate, recording_id=cut.recording.id, channels=cut.channel, **times)
    return replace(cut, features=features, **times)
