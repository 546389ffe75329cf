"""A stage's checkpoints: held by one run at a time, and thrown away when the inputs or options change."""

import errno
import fcntl
import hashlib
import json
import logging
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_subspace import __version__
from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import remove_unfinished
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.text import read_keyed_lines
from kaldi_subspace.steps.running import exchange

log = logging.getLogger(__name__)

_LARGEST_HASHED = 1 << 24


@contextmanager
def locked(directory: Path) -> Iterator[None]:
    """Refuse a second run in `directory`. The lock dies with its process, however that ends."""
    directory.mkdir(parents=True, exist_ok=True)
    with (directory / ".lock").open("w") as lock:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise InputError(f"{directory}: another run is at work here") from None
            log.warning("%s: its file system has no locks, so start no second run here", directory)
        remove_unfinished(directory)
        yield


def fingerprint(settings: Any, files: Iterable[Path] = ()) -> str:
    """Changes with the settings and with the files: a small file by its bytes, a large one by its size and time."""
    arrays: list[np.ndarray] = []
    digest = hashlib.sha256(json.dumps([__version__, exchange.encode(settings, arrays)]).encode())
    for array in arrays:
        digest.update(array.tobytes())
    for path in files:
        try:
            status = path.stat()
            small = status.st_size <= _LARGEST_HASHED and path.is_file()
            digest.update(path.read_bytes() if small else repr((status.st_size, status.st_mtime_ns)).encode())
        except OSError:  # an optional file, or an scp entry that is a command
            digest.update(b"absent")
    return digest.hexdigest()


def feature_files(data: DataDir) -> list[Path]:
    """The files that a data directory's features are made from, for `fingerprint`."""
    tables = [data.path / name for name in ("feats.scp", "cmvn.scp", "utt2spk")]
    entries = [*data.feats.values(), *(read_keyed_lines(tables[1]).values() if tables[1].exists() else ())]
    return tables + [Path(archive) for archive in sorted({entry.rpartition(":")[0] or entry for entry in entries})]


class WorkDir:
    """Named values that outlive a killed run."""

    def __init__(self, path: Path, identity: str, afresh: bool) -> None:
        self.path = path
        if "identity" in self and not afresh and self.load("identity") != identity:
            log.info(
                "the inputs or options differ from those of the unfinished run in %s: starting afresh", path.parent
            )
            afresh = True
        if afresh:
            self.remove()
        if "identity" not in self:
            if path.exists() and any(not entry.name.startswith(".") for entry in path.iterdir()):
                raise InputError(f"{path}: is needed for checkpoints, but holds other files")
            path.mkdir(exist_ok=True)
            self.save("identity", identity)
        remove_unfinished(path)

    def __contains__(self, name: str) -> bool:
        return (self.path / name).exists()

    def load(self, name: str) -> Any:
        return exchange.load(self.path / name)

    def save(self, name: str, value: Any) -> None:
        exchange.save(self.path / name, value)

    def discard(self, name: str) -> None:
        (self.path / name).unlink(missing_ok=True)

    def remove(self) -> None:
        """All at once, so that a kill cannot leave half of the checkpoints behind."""
        doomed = self.path.with_name(f".{self.path.name}.removed")
        shutil.rmtree(doomed, ignore_errors=True)
        if "identity" in self:
            self.path.rename(doomed)
            shutil.rmtree(doomed)
