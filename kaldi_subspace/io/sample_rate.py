"""The sampling rate behind a data directory's features, which their values do not show."""

import logging
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.config import read_config
from kaldi_subspace.io.recordings import Recordings
from kaldi_subspace.io.text import read_lines, write_lines

log = logging.getLogger(__name__)

_KALDI_RATE = "16000"


def noted_rate(data_dir: Path) -> int | None:
    """The rate that the features were made at, if make-features or Kaldi noted it."""
    for path in (data_dir / "sample_frequency", data_dir / "conf/mfcc.conf", data_dir / "conf/fbank.conf"):
        if path.exists():
            given = (
                read_config(path).get("sample-frequency", _KALDI_RATE) if path.suffix else " ".join(read_lines(path))
            )
            try:
                if 1 <= float(given) < 2**31:
                    return round(float(given))
            except ValueError:
                pass
            raise InputError(f"{path}: expected a sampling rate in Hz, not {given[:80]!r}")
    return None


def note_rate(directory: Path, rate: int | None) -> None:
    if rate:
        write_lines(directory / "sample_frequency", [str(rate)])
    else:
        (directory / "sample_frequency").unlink(missing_ok=True)


def sample_rate(data_dir: Path) -> int | None:
    """The noted rate, or else that of the audio."""
    if (rate := noted_rate(data_dir)) or not (data_dir / "wav.scp").exists():
        return rate
    try:
        recordings = Recordings(data_dir)
        return recordings.read(next(iter(recordings.by_recording()))).rate
    except InputError as error:  # features often outlive their audio
        log.warning("the sampling rate is unknown, and is not checked: %s", error)
        return None
