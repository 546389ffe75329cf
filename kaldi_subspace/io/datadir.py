"""A Kaldi data directory. Each file is read when first needed, and checked against `utt2spk`."""

import os
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import accumulate, pairwise
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.text import read_keyed_lines, read_lines, split_fields

_REPAIR = "utils/fix_data_dir.sh makes the files agree"


class DataDir:
    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path)
        if not self.path.is_dir():
            raise InputError(f"{self.path}: no such data directory")

    @cached_property
    def feats(self) -> dict[str, str]:
        """Each utterance's entry in `feats.scp`, in the file's order."""
        path = self.path / "feats.scp"
        if not path.exists():
            raise InputError(f"{path}: no such file; make the features first, with make-features or steps/make_mfcc.sh")
        feats = read_keyed_lines(path, "where its features are")
        if not feats:
            raise InputError(f"{path}: has no utterances")
        self._check_speakers_known(feats, "feats.scp")
        return feats

    @cached_property
    def frame_shift(self) -> float:
        """In seconds. Kaldi's scripts, too, assume 10 ms where the directory does not say."""
        path = self.path / "frame_shift"
        with suppress(ValueError):
            if 0 < (shift := float(" ".join(read_lines(path))) if path.exists() else 0.01) < 10:
                return shift
        raise InputError(f"{path}: expected the seconds from one frame to the next")

    @cached_property
    def utt2spk(self) -> dict[str, str]:
        path = self.path / "utt2spk"
        speakers = read_keyed_lines(path, "a speaker")
        for utt, speaker in speakers.items():
            if len(split_fields(speaker)) != 1:
                raise InputError(f"{path}: {utt}: expected one speaker, not {speaker[:80]!r}")
        return speakers

    @cached_property
    def spk2utt(self) -> dict[str, list[str]]:
        """Derived from `utt2spk`. The file `spk2utt` may be absent, but must not disagree."""
        derived: dict[str, list[str]] = {}
        for utt, speaker in self.utt2spk.items():
            derived.setdefault(speaker, []).append(utt)
        path = self.path / "spk2utt"
        if path.exists():
            stored = read_keyed_lines(path, "its utterances")
            for speaker in derived | stored:
                if sorted(split_fields(stored.get(speaker, ""))) != sorted(derived.get(speaker, [])):
                    raise InputError(f"{path}: {speaker}: its utterances differ from those in utt2spk; {_REPAIR}")
        return derived

    @cached_property
    def text(self) -> dict[str, list[str]]:
        """Each utterance's words. There may be none."""
        text = {utt: split_fields(words) for utt, words in read_keyed_lines(self.path / "text").items()}
        self._check_speakers_known(text, "text")
        return text

    def _check_speakers_known(self, utts: Collection[str], name: str) -> None:
        if missing := [utt for utt in utts if utt not in self.utt2spk]:
            raise InputError(
                f"{self.path / 'utt2spk'}: {missing[0]} is in {name} but has no speaker "
                f"({len(missing)} of {len(utts)} utterances have none); {_REPAIR}"
            )

    def speakers_by_job(self, num_jobs: int) -> list[list[str]]:
        """The speakers that have features, as `split_data.sh` deals them out. Kaldi's scripts look for a speaker in
        that job's files. Jobs beyond the number of speakers are empty."""
        return _deal(Counter(self.utt2spk[utt] for utt in self.feats), num_jobs)

    def split(self, num_jobs: int) -> list[list[str]]:
        """The utterances of `speakers_by_job` that have features.

        With more jobs than speakers, which Kaldi refuses, speakers are divided. Jobs beyond the number of utterances
        are empty.
        """
        by_speaker: dict[str, list[str]] = {speaker: [] for speaker in self.spk2utt}
        for utt in self.feats:
            by_speaker[self.utt2spk[utt]].append(utt)
        jobs = self.speakers_by_job(num_jobs)
        if not all(jobs):
            return _deal(dict.fromkeys(self.feats, 1), num_jobs)
        return [[utt for speaker in speakers for utt in by_speaker[speaker]] for speakers in jobs]


def _deal(sizes: Mapping[str, int], num_jobs: int) -> list[list[str]]:
    """The keys in `num_jobs` runs of about equal total size."""
    if num_jobs < 1:
        raise InputError(f"the number of jobs must be at least 1, not {num_jobs}")
    keys, ends = list(sizes), [0, *accumulate(sizes.values())]
    used = min(num_jobs, len(keys))
    cuts = [-(-job * len(keys) // used) for job in range(used + 1)]

    def imbalance(boundary: int, cut: int) -> int:
        return abs(2 * ends[cut] - ends[cuts[boundary - 1]] - ends[cuts[boundary + 1]])

    # Each job in turn offers its last key to the next job, and its first to the one before, until none is taken.
    before = None
    while cuts != before:
        before = cuts.copy()
        for job in range(used):
            for boundary, move in ((job + 1, -1), (job, 1)):
                cut = cuts[boundary]
                if 0 < boundary < used and imbalance(boundary, cut + move) < imbalance(boundary, cut):
                    cuts[boundary] += move
    return [keys[start:end] for start, end in pairwise(cuts + cuts[-1:] * (num_jobs - used))]
