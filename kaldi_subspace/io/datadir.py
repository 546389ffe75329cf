"""A Kaldi data directory. Each file is read when first needed, and checked against `utt2spk`."""

import os
from collections.abc import Collection
from functools import cached_property
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.text import read_keyed_lines, split_fields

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

    def split(self, num_jobs: int) -> list[list[str]]:
        """The utterances that have features, in `num_jobs` runs of about equal length.

        Speakers stay whole if there are as many speakers as jobs. Some runs are empty if there are fewer utterances.
        """
        if num_jobs < 1:
            raise InputError(f"the number of jobs must be at least 1, not {num_jobs}")
        by_speaker: dict[str, list[str]] = {speaker: [] for speaker in self.spk2utt}
        for utt in self.feats:
            by_speaker[self.utt2spk[utt]].append(utt)
        groups = [by_speaker[speaker] for speaker in dict.fromkeys(self.utt2spk[utt] for utt in self.feats)]
        if len(groups) < num_jobs:
            groups = [[utt] for utt in self.feats]
        runs, taken, left = [], 0, len(self.feats)
        for jobs_left in range(num_jobs, 0, -1):
            run: list[str] = []
            # Take a group while that brings the run nearer its share and leaves a group for every later job.
            while taken < len(groups) and (
                not run or (len(groups) - taken >= jobs_left and len(run) + len(groups[taken]) / 2 <= left / jobs_left)
            ):
                run += groups[taken]
                taken += 1
            runs.append(run)
            left -= len(run)
        return runs
