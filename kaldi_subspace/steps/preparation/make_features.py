"""The feature stage: what `steps/make_mfcc.sh` or `make_fbank.sh` does, and then `compute_cmvn_stats.sh`."""

import glob
import logging
import zlib
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.extraction import Extractor
from kaldi_subspace.features.options import FeatureOptions
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.recordings import Recordings
from kaldi_subspace.io.text import encode, write_lines
from kaldi_subspace.steps.options import JobOptions
from kaldi_subspace.steps.preparation.feature_files import FeatureArchive, install_features
from kaldi_subspace.steps.preparation.files import scp_name, write_sorted, write_speakers
from kaldi_subspace.steps.preparation.options import StorageOptions
from kaldi_subspace.steps.running.jobs import Job, Jobs
from kaldi_subspace.steps.running.work_dir import locked

log = logging.getLogger(__name__)


def make_features(data_dir: Path, options: FeatureOptions, storage: StorageOptions, job_options: JobOptions) -> None:
    data, recordings = DataDir(data_dir), Recordings(data_dir)
    feat_dir = Path(scp_name(storage.feat_dir or data_dir / "data"))
    rate = round(options.sample_frequency or recordings.read(next(iter(recordings.by_recording()))).rate)
    frame_shift = Extractor(options, rate).frame_shift
    with locked(data_dir), ExitStack() as cleanup:
        _complete_speakers(data, recordings)
        feat_dir.mkdir(parents=True, exist_ok=True)
        name = data_dir.resolve().name
        if storage.feat_dir:  # data/en/train and data/de/train may share it
            name += f"_{zlib.crc32(encode(str(data_dir.resolve()))):08x}"
        stem = feat_dir / f"raw_{options.feature_type}_{name}"
        with Jobs(job_options, data_dir / "log") as jobs:
            _remove_unfinished(feat_dir, name)
            cleanup.callback(_remove_unfinished, feat_dir, name)
            results = jobs.run(
                "make_features", extract, data_dir=data_dir, stem=stem, options=options, storage=storage, rate=rate
            )
        archives = [archive for archive, _ in results]
        durations = {utt: f"{seconds:.9g}" for _, own in results for utt, seconds in own.items()}
        write_sorted(data_dir / "utt2dur", durations)
        write_lines(data_dir / "sample_frequency", [str(rate)])
        frames = install_features(data_dir, archives, feat_dir / f"cmvn_{name}.ark", frame_shift)
    made = sum(len(archive.frames) for archive in archives)
    log.info("%s: %s for %d of %d utterances, %d frames", data_dir, options.feature_type, made, len(durations), frames)


def _remove_unfinished(feat_dir: Path, name: str) -> None:
    """The hidden archives of a killed or failed run. Those of other data directories may be at work."""
    for path in feat_dir.glob(f".*_{glob.escape(name)}.*"):
        path.unlink()


def _complete_speakers(data: DataDir, recordings: Recordings) -> None:
    path = data.path / "utt2spk"
    if not path.exists():
        log.warning("%s: no such file; writing one in which each utterance is a speaker of its own", path)
        write_speakers(data.path, {utt: utt for utt in recordings.segments}, ["utt2spk"])
    if unknown := [utt for utt in recordings.segments if utt not in data.utt2spk]:
        raise InputError(f"{path}: {unknown[0]} is in {recordings.source.name} but has no speaker")
    if silent := [utt for utts in data.spk2utt.values() for utt in utts if utt not in recordings.segments]:
        log.warning("%s: lacks %d utterances of utt2spk, such as %s", recordings.source, len(silent), silent[0])
    if not (data.path / "spk2utt").exists():
        write_speakers(data.path, data.utt2spk, ["spk2utt"])


def extract(
    job: Job, data_dir: Path, stem: Path, options: FeatureOptions, storage: StorageOptions, rate: int
) -> tuple[FeatureArchive, dict[str, float]]:
    """The job's archive, and its utterances' durations. Jobs share out recordings, so that each is read once."""
    recordings, extractor = Recordings(data_dir), Extractor(options, rate)
    groups = list(recordings.by_recording().items())
    durations = {}

    def features() -> Iterator[tuple[str, np.ndarray]]:
        for recording, utts in groups[
            len(groups) * (job.number - 1) // job.count : len(groups) * job.number // job.count
        ]:
            audio = recordings.read(recording)
            length, channels = audio.samples.shape
            for utt in utts:
                span = recordings.span(utt, length, audio.rate)
                samples = audio.samples[span, recordings.channel(utt, channels, storage.channel)]
                durations[utt] = len(samples) / audio.rate
                try:
                    samples = extractor.resampled(samples, audio.rate)
                except InputError as error:
                    raise InputError(f"{recordings.scp}: {recording}: {error}") from None
                yield utt, extractor.compute(samples, utt)

    path = Path(f"{stem}.{job.number}.ark")
    return FeatureArchive.write(path, features(), DataDir(data_dir).utt2spk, storage.compress), durations
