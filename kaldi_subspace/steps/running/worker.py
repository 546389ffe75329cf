"""One job's process. `python -m kaldi_subspace.steps.running.worker TASK JOB` is what `run.pl` and its kin start.

With no arguments it serves its parent: one request a line, so that a stage pays for start-up once.
"""

import contextlib
import fcntl
import json
import logging
import os
import queue
import sys
import threading
import time
from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.errors import InputError, describe
from kaldi_subspace.logs import logging_to
from kaldi_subspace.startup import prepare_process
from kaldi_subspace.steps.running import exchange


@dataclass(frozen=True)
class Job:
    number: int  # from 1, as Kaldi's JOB
    count: int


def result_path(task: Path, number: int) -> Path:
    return task.with_name(f"{task.name}.{number}")


class _Warnings(logging.Handler):
    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.lines: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.lines.append(record.getMessage())


def run_task(task_path: Path, number: int) -> str | None:
    """Leave the job's value and its warnings in the result file, or return its error."""
    with task_path.open("rb") as held:
        with contextlib.suppress(OSError):  # a file system with no locks
            fcntl.flock(held, fcntl.LOCK_SH)  # a later run withdraws the task, and waits for this
        return _run_held_task(task_path, number)


def _run_held_task(task_path: Path, number: int) -> str | None:
    task = exchange.load(task_path)
    log, warnings = logging.getLogger("kaldi_subspace"), _Warnings()
    with logging_to(sys.stderr, task["name"]):
        log.addHandler(warnings)
        try:
            value = exchange.resolve(task["function"])(Job(number, task["count"]), **task["arguments"])
            exchange.save(result_path(task_path, number), {"value": value, "warnings": warnings.lines})
        except (InputError, OSError) as error:
            log.error("%s", describe(error))
            return describe(error)
        finally:
            log.removeHandler(warnings)
    return None


def _run_queued(task: Path, number: int) -> int:
    """A queued job outlives a stage that is killed, so it ends when the next run withdraws its task."""

    def watch() -> None:
        while task.exists():
            time.sleep(0.5)
        print(f"{task}: withdrawn by a later run", file=sys.stderr, flush=True)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    if (error := run_task(task, number)) is None:
        return 0
    with contextlib.suppress(InputError):  # a full disk, which the stage then finds for itself
        exchange.save(result_path(task, number), {"error": error})
    return 1


def _serve() -> None:
    # Commands started by a job must not see the parent's channel.
    requests, replies = os.fdopen(os.dup(0)), os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    pending: queue.Queue[str] = queue.Queue()

    def listen() -> None:
        for line in requests:
            pending.put(line)
        os._exit(0)  # the parent has finished or was killed: leave no orphan at work

    threading.Thread(target=listen, daemon=True).start()
    while True:
        task, number, log_path = json.loads(pending.get())
        try:
            with open(log_path, "wb") as log:
                os.dup2(log.fileno(), 1)
                os.dup2(log.fileno(), 2)
            reply = run_task(Path(task), number)
        except OSError as error:
            reply = describe(error)
        print(json.dumps(reply), file=replies)


if __name__ == "__main__":
    prepare_process()
    if len(sys.argv) > 1:
        sys.exit(_run_queued(Path(sys.argv[1]), int(sys.argv[2])))
    _serve()
