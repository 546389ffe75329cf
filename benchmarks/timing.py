"""What the benchmarks share: running a process on one thread, and timing contestants in turn."""

import os
import shlex
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

OURS = (sys.executable, "-m", "kaldi_subspace")
ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


class Usage(NamedTuple):
    cpu: float  # seconds, user and system, with those of its children
    wall: float
    megabytes: float  # at the peak, which starts from that of this process
    output: str


def run(*command: object, cwd: Path | None = None, **environment: str) -> Usage:
    """Ends the benchmark if the command fails."""
    words, began = [str(word) for word in command], time.monotonic()
    with tempfile.TemporaryFile("w+", errors="replace") as log:
        try:
            process = subprocess.Popen(
                words, stdout=log, stderr=log, cwd=cwd, env=os.environ | ONE_THREAD | environment
            )
        except OSError as error:
            sys.exit(f"{error.filename}: {error.strerror}; give a recipe directory, and source its path.sh")
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        log.seek(0)
        output = log.read()
    if process.returncode:
        sys.exit(f"{output[-2000:]}failed: {shlex.join(words)}")
    megabytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6
    return Usage(usage.ru_utime + usage.ru_stime, time.monotonic() - began, megabytes, output)


def cpu_seconds(work: Callable[[], object]) -> float:
    """In this process."""
    began = time.process_time()
    work()
    return time.process_time() - began


class Times(list[float]):
    @property
    def median(self) -> float:
        return statistics.median(self)

    def __str__(self) -> str:
        return (
            f"{self.median:.2f} ({min(self):.2f}-{max(self):.2f})" if len(self) > 1 else f"{self.median:.2f} (one run)"
        )


def in_turn(repeats: int, contestants: Mapping[str, Callable[[], float]]) -> dict[str, Times]:
    """Each contestant returns its seconds. Taking turns spreads a change in the machine's load over all of them."""
    rounds = [[measure() for measure in contestants.values()] for _ in range(repeats)]
    return dict(zip(contestants, map(Times, zip(*rounds, strict=True)), strict=True))


def verdict(met: bool, text: str) -> bool:
    print(f"  {'ok' if met else 'FAILED':<7}{text}", flush=True)
    return bool(met)
