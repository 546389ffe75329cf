"""Which job decodes which utterances.

Kaldi's scripts look for a speaker's lattices in the archive of the job that `split_data.sh` gives the speaker to. With
few speakers, those archives differ much in size. So the jobs decode equal runs of frames and write a piece of each
archive that their run touches, and the pieces are joined: gzip files may follow one another.
"""

import shutil
from contextlib import suppress
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import atomic_write
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.tables import read_entries
from kaldi_subspace.io.text import read_keyed_lines

_TOLERANCE = 1.03  # a smaller gain is not worth the copying


def job_bounds(data: DataDir, num_jobs: int) -> list[int]:
    """[num_jobs + 1]: where each job's run starts among the utterances of `data.split`."""
    archives = data.split(num_jobs)
    by_archive = np.cumsum([0, *map(len, archives)])
    if num_jobs == 1 or not all(archives):
        return by_archive.tolist()
    lengths = _lengths(data)
    ends = np.cumsum([0, *(max(lengths[utt], 1) for archive in archives for utt in archive)])
    even = np.searchsorted((ends[:-1] + ends[1:]) / 2, np.linspace(0, ends[-1], num_jobs + 1))
    worthwhile = np.diff(ends[by_archive]).max() > _TOLERANCE * np.diff(ends[even]).max()
    return (even if worthwhile and np.diff(even).all() else by_archive).tolist()


def _lengths(data: DataDir) -> dict[str, int]:
    """They only guide the sharing, so all count alike if they cannot be had cheaply. The jobs report bad features."""
    with suppress(InputError, OSError, KeyError, ValueError):
        stated = read_keyed_lines(data.path / "utt2num_frames")
        return {utt: int(stated[utt]) for utt in data.feats}
    if not any("|" in entry for entry in data.feats.values()):
        with suppress(InputError, OSError):
            return {utt: len(feats) for utt, feats in read_entries(data.feats.items(), "matrix", str(data.path))}
    return dict.fromkeys(data.feats, 1)


def share_of(data: DataDir, bounds: list[int], job: int) -> dict[int, list[str]]:
    """The job's utterances, by the number of the archive that each belongs in."""
    homes = [(number, utt) for number, archive in enumerate(data.split(len(bounds) - 1), 1) for utt in archive]
    share: dict[int, list[str]] = {}
    for number, utt in homes[bounds[job - 1] : bounds[job]]:
        share.setdefault(number, []).append(utt)
    return share or {job: []}


def piece_path(directory: Path, archive: int, job: int) -> Path:
    return directory / f"piece.{archive}.{job}.gz"


def joined_archives(directory: Path, num_jobs: int) -> dict[str, Path]:
    """For each `lat.JOB.gz`, the file in `directory` that holds all its pieces."""
    pieces: dict[int, list[Path]] = {}
    for archive, job in sorted(tuple(map(int, path.name.split(".")[1:3])) for path in directory.glob("piece.*.gz")):
        pieces.setdefault(archive, []).append(piece_path(directory, archive, job))
    whole = {}
    for archive in range(1, num_jobs + 1):
        name, own = f"lat.{archive}.gz", pieces[archive]
        whole[name] = own[0] if len(own) == 1 else directory / name
        if len(own) > 1:
            with atomic_write(whole[name]) as output:
                for path in own:
                    with path.open("rb") as piece:
                        shutil.copyfileobj(piece, output)
    return whole
