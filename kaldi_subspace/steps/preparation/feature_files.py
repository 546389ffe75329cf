"""A data directory's features: the archives, `feats.scp`, `cmvn.scp`, `utt2num_frames` and `frame_shift`."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.extraction import cmvn_stats
from kaldi_subspace.io.text import encode, write_lines
from kaldi_subspace.steps.preparation.files import scp_name, write_archive, write_sorted

log = logging.getLogger(__name__)


@dataclass
class FeatureArchive:
    """Written under a hidden name, so that the directory's old features stay whole until `install_features`."""

    path: Path
    offsets: dict[str, int]
    frames: dict[str, int]
    stats: dict[str, np.ndarray]  # by speaker

    @property
    def hidden(self) -> Path:
        return self.path.with_name(f".{self.path.name}.new")

    @classmethod
    def write(
        cls, path: Path, features: Iterable[tuple[str, np.ndarray]], utt2spk: Mapping[str, str], compress: bool
    ) -> Self:
        archive = cls(path, {}, {}, {})

        def counted() -> Iterator[tuple[str, np.ndarray]]:
            for utt, feats in features:
                if not len(feats):
                    log.warning("%s is too short for one frame, so it gets no features", utt)
                    continue
                archive.frames[utt] = len(feats)
                archive.stats[utt2spk[utt]] = archive.stats.get(utt2spk[utt], 0) + cmvn_stats(feats)
                yield utt, feats

        archive.offsets = write_archive(archive.hidden, counted(), compress=compress)
        return archive


def install_features(data_dir: Path, archives: list[FeatureArchive], cmvn_path: Path, frame_shift: float) -> int:
    """Returns the number of frames. `feats.scp` goes first and comes back last, so it never points at other bytes."""
    entries: dict[str, str] = {}
    frames: dict[str, int] = {}
    stats: dict[str, np.ndarray] = {}
    for archive in archives:
        name = scp_name(archive.path)
        entries |= {utt: f"{name}:{offset}" for utt, offset in archive.offsets.items()}
        frames |= archive.frames
        stats |= {speaker: stats.get(speaker, 0) + own for speaker, own in archive.stats.items()}
    if not entries:
        raise InputError(f"{data_dir}: no utterance is long enough for one frame")
    for name in ("feats.scp", "cmvn.scp"):
        (data_dir / name).unlink(missing_ok=True)
    for archive in archives:
        archive.hidden.replace(archive.path)
    ordered = ((speaker, stats[speaker]) for speaker in sorted(stats, key=encode))
    offsets, name = write_archive(cmvn_path, ordered, "double-matrix"), scp_name(cmvn_path)
    write_sorted(data_dir / "cmvn.scp", {speaker: f"{name}:{offset}" for speaker, offset in offsets.items()})
    write_sorted(data_dir / "utt2num_frames", frames)
    write_lines(data_dir / "frame_shift", [f"{frame_shift:.9g}"])
    write_sorted(data_dir / "feats.scp", entries)
    return sum(frames.values())
