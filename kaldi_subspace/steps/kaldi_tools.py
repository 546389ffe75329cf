"""Runs Kaldi's binaries on files of ours."""

import os
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.text import decode


def first_missing(programs: Iterable[str]) -> str | None:
    return next((program for program in programs if shutil.which(program) is None), None)


@contextmanager
def workshop(parent: Path, inputs: Mapping[str, Path]) -> Iterator[Path]:
    """A temporary directory with a link to each input, so that no command has to spell a user's path."""
    with tempfile.TemporaryDirectory(prefix=".kaldi-", dir=parent) as name:
        for link, target in inputs.items():
            if not target.exists():
                raise InputError(f"{target}: no such file")
            Path(name, link).symlink_to(target.absolute())
        yield Path(name)


def run_tools(commands: Iterable[str], directory: Path, log_path: Path) -> None:
    """Run shell pipelines in `directory`, up to the first that fails. They hold no text of the user's."""
    search_path = os.pathsep.join(map(os.path.abspath, os.get_exec_path()))
    with log_path.open("wb", buffering=0) as log_file:
        for command in commands:
            log_file.write(f"# {command}\n".encode())
            done = subprocess.run(
                ["bash", "-o", "pipefail", "-c", command],
                cwd=directory,
                env=os.environ | {"PATH": search_path},
                stdin=subprocess.DEVNULL,
                stdout=log_file,
                stderr=log_file,
            )
            if done.returncode:
                lines = decode(log_path.read_bytes()).splitlines()
                causes = [line for line in lines if line.startswith(("ERROR", "ASSERTION", "FATAL"))] or lines[-1:]
                raise InputError(f"Kaldi failed with status {done.returncode}: {causes[0][:300]} (log: {log_path})")
