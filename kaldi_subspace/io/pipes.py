"""The shell commands in specifiers and scp files. A command that fails is an error in the caller."""

import os
import shutil
import signal
import subprocess
import weakref
from contextlib import suppress
from typing import IO

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.bytestream import FormatError

NO_PIPES_VARIABLE = "KALDI_SUBSPACE_NO_PIPES"

# A forked worker that kept our end of a pipe open would keep its command from ever finishing.
_OUR_ENDS: weakref.WeakSet[IO[bytes]] = weakref.WeakSet()


def _close_our_ends() -> None:
    for end in _OUR_ENDS:
        end.close()


os.register_at_fork(after_in_child=_close_our_ends)


def _start(command: str, allowed: bool, stdin: int | None, stdout: int | None) -> subprocess.Popen[bytes]:
    if not allowed:
        raise FormatError("this is a command, and allow_pipes=False forbids running it")
    if os.environ.get(NO_PIPES_VARIABLE, "").lower() not in ("", "0", "false"):
        raise FormatError(f"this is a command, and {NO_PIPES_VARIABLE} forbids running it")
    # Without pipefail, `gunzip -c missing.gz | copy-feats ark:- ark:- |` would pass for an empty table.
    bash = shutil.which("bash", path=os.defpath) or shutil.which("bash")
    shell = [bash, "-o", "pipefail"] if bash else ["/bin/sh"]
    try:
        process = subprocess.Popen([*shell, "-c", command], bufsize=0, stdin=stdin, stdout=stdout)
    except (OSError, ValueError) as error:
        raise FormatError(f"cannot start the command: {error}") from None
    _OUR_ENDS.update(end for end in (process.stdin, process.stdout) if end)
    return process


def _failure(status: int) -> str:
    if status == 127:
        return "command not found (status 127); if it is one of Kaldi's tools, source the recipe's path.sh first"
    if status < 0:
        return f"the command was killed by signal {-status}"
    return f"the command exited with status {status}"


class InputPipe:
    """The output of a command. Its status is checked when the output ends."""

    def __init__(self, command: str, allowed: bool) -> None:
        self._process = _start(command, allowed, None, subprocess.PIPE)
        self._owner = os.getpid()

    def read(self, count: int) -> bytes:
        if os.getpid() != self._owner:
            raise FormatError("a pipe that is being read cannot cross a fork: call read_table in the worker")
        assert self._process.stdout is not None
        piece = self._process.stdout.read(count)
        # SIGPIPE means that a later stage, such as head, had read enough.
        if not piece and self._process.wait() not in (0, 128 + signal.SIGPIPE):
            raise FormatError(_failure(self._process.returncode))
        return piece

    def close(self) -> None:
        """Stopping early is no error: the command is ended and its status ignored."""
        assert self._process.stdout is not None
        if os.getpid() == self._owner:
            self._process.kill()
            self._process.wait()
        self._process.stdout.close()


class OutputPipe:
    """The input of a command."""

    def __init__(self, command: str, allowed: bool) -> None:
        self._name = f"| {command}"
        try:
            self._process = _start(command, allowed, subprocess.PIPE, None)
        except FormatError as error:
            raise InputError(f"{self._name}: {error}") from None
        assert self._process.stdin is not None
        self._stdin = self._process.stdin

    def write(self, data: bytes | memoryview) -> None:
        left = memoryview(data)
        try:
            while left:
                left = left[self._stdin.write(left) :]
        except BrokenPipeError:
            self.finish()
            raise InputError(f"{self._name}: the command ended before it had read everything") from None

    def flush(self) -> None:
        """Nothing is held back."""

    def finish(self) -> None:
        """Wait for the command, so that whatever it writes is whole on return."""
        self._stdin.close()
        if self._process.wait():
            raise InputError(f"{self._name}: {_failure(self._process.returncode)}")

    def abandon(self) -> None:
        """Kill the command first, so that it does not take what it has for a complete table."""
        self._process.kill()
        self._process.wait()
        with suppress(OSError):
            self._stdin.close()
