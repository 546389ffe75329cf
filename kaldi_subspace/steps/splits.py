"""Which speakers and utterances Kaldi gives to each job. Its scripts look for them in that job's files."""

from collections import Counter
from itertools import pairwise

import numpy as np

from kaldi_subspace.io.datadir import DataDir


def speakers_by_job(data: DataDir, num_jobs: int) -> list[list[str]]:
    """As `split_data.sh` deals them out."""
    counts = Counter(data.utt2spk[utt] for utt in data.feats)
    speakers, ends = list(counts), [0, *np.cumsum(list(counts.values()))]
    used = min(num_jobs, len(speakers))
    cuts = [-(-job * len(speakers) // used) for job in range(used + 1)]

    def imbalance(boundary: int, cut: int) -> int:
        return abs(2 * ends[cut] - ends[cuts[boundary - 1]] - ends[cuts[boundary + 1]])

    # Each job in turn offers its last speaker to the next job, and its first to the one before, until none is taken.
    before = None
    while cuts != before:
        before = cuts.copy()
        for job in range(used):
            for boundary, move in ((job + 1, -1), (job, 1)):
                cut = cuts[boundary]
                if 0 < boundary < used and imbalance(boundary, cut + move) < imbalance(boundary, cut):
                    cuts[boundary] += move
    return [speakers[start:end] for start, end in pairwise(cuts + cuts[-1:] * (num_jobs - used))]


def utterances_by_job(data: DataDir, num_jobs: int) -> list[list[str]]:
    """Those of `speakers_by_job`. With more jobs than speakers, which Kaldi refuses, speakers are divided."""
    speakers = speakers_by_job(data, num_jobs)
    if not all(speakers):
        return data.split(num_jobs)
    job_of = {speaker: job for job, own in enumerate(speakers) for speaker in own}
    jobs: list[list[str]] = [[] for _ in speakers]
    for utt in data.split(1)[0]:
        jobs[job_of[data.utt2spk[utt]]].append(utt)
    return jobs
