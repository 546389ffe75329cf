"""The numbered archives that a stage's jobs leave in a directory: ali.JOB.gz, lat.JOB.gz, fsts.JOB.gz."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.tables import read_table
from kaldi_subspace.io.text import read_lines


def job_archives(directory: Path, stem: str) -> list[Path]:
    """`stem.1.gz` to `stem.N.gz`, all present. N is `num_jobs`, since an earlier run may have left higher numbers."""
    if not directory.is_dir():
        raise InputError(f"{directory}: no such directory")
    pattern = re.compile(rf"{stem}\.([1-9][0-9]*)\.gz")
    present = {int(match[1]) for path in directory.iterdir() if (match := pattern.fullmatch(path.name))}
    if not present:
        raise InputError(f"{directory}: there is no {stem}.JOB.gz")
    count, reason = max(present), f"there is {stem}.{max(present)}.gz"
    if (path := directory / "num_jobs").exists():
        text = " ".join(read_lines(path)).strip()
        if not re.fullmatch("0*[1-9][0-9]{0,8}", text):
            raise InputError(f"{path}: expected a positive number, found {text!r}")
        count, reason = int(text), f"num_jobs is {text}"
    for job in range(1, count + 1):
        if job not in present:
            raise InputError(f"{directory / f'{stem}.{job}.gz'}: missing, though {reason}")
    return [directory / f"{stem}.{job}.gz" for job in range(1, count + 1)]


def read_archives(archives: Sequence[Path], kind: str) -> Iterator[tuple[Path, str, Any]]:
    """(archive, key, value) for every entry, streaming. A key may occur only once in all of them."""
    seen: dict[str, Path] = {}
    for archive in archives:
        for key, value in read_table(archive, kind):
            if key in seen:
                raise InputError(f"{archive}: {key}: this utterance is already in {seen[key].name}")
            seen[key] = archive
            yield archive, key, value
