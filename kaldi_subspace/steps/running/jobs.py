"""Runs a function once for each job: in this process, in local processes, or under Kaldi's `run.pl` and its kin."""

import contextlib
import fcntl
import json
import logging
import os
import queue
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from pathlib import Path
from typing import Any, Self

from threadpoolctl import threadpool_limits

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import check_room
from kaldi_subspace.steps.options import JobOptions
from kaldi_subspace.steps.running import exchange
from kaldi_subspace.steps.running.log_files import logging_to_file
from kaldi_subspace.steps.running.worker import Job, result_path

__all__ = ["Job", "Jobs", "stop_abandoned_jobs"]

log = logging.getLogger(__name__)

_WORKER = [sys.executable, "-m", "kaldi_subspace.steps.running.worker"]
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Jobs:
    """Job n of the task `name` logs to `log_dir/name.n.log`. Its warnings are repeated in the stage's own log."""

    def __init__(self, options: JobOptions, log_dir: Path) -> None:
        self.count = options.nj
        self.log_dir = Path(log_dir)
        self._cmd = _split_cmd(options.cmd) if options.cmd else None
        self._workers: list[subprocess.Popen[str]] = []
        self._idle: queue.Queue[subprocess.Popen[str]] = queue.Queue()

    def __enter__(self) -> Self:
        self.log_dir.mkdir(parents=True, exist_ok=True)
        stop_abandoned_jobs(self.log_dir)
        self._task_dir = Path(tempfile.mkdtemp(prefix=".tasks-", dir=self.log_dir))
        if self._cmd is None and self.count > 1:
            for _ in range(min(self.count, _cores())):
                worker = subprocess.Popen(
                    _WORKER, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=os.environ | _ONE_THREAD
                )
                self._workers.append(worker)
                self._idle.put(worker)
        return self

    def __exit__(self, *_: object) -> None:
        self._stop_workers()
        for worker in self._workers:
            with contextlib.suppress(BrokenPipeError):
                worker.communicate()
        _withdraw(self._task_dir)

    @property
    def local_cores(self) -> int:
        """The cores of this machine that the jobs use, and that are free between tasks."""
        return max(len(self._workers), 1)

    def run(self, name: str, function: Callable[..., Any], /, **arguments: Any) -> list[Any]:
        """Every job's `function(job, **arguments)`. Values are what `exchange` can carry."""
        return list(self.results(name, function, **arguments))

    def resume(self, kept: Path, name: str, function: Callable[..., Any], /, **arguments: Any) -> list[Any]:
        """As `run`, but each job leaves its value in the directory `kept`, and one that did so is not run again."""
        paths = [kept / f"{name}.{number}" for number in range(1, self.count + 1)]
        if finished := sum(path.exists() for path in paths):
            log.info("%s: keeping the work of %d of %d jobs from an earlier run", name, finished, self.count)
        if finished < self.count:
            self.run(name, _run_and_keep, paths=paths, function=exchange.name_of(function), arguments=arguments)
        return [exchange.load(path) for path in paths]

    def results(self, name: str, function: Callable[..., Any], /, **arguments: Any) -> Iterator[Any]:
        """As `run`, but only one job's value is in memory at a time."""
        if self._cmd is None and self.count == 1:
            with logging_to_file(self._log_path(name, 1), name, "w"), threadpool_limits(1):
                value = function(Job(1, 1), **arguments)
            yield value
            return
        task = self._task_dir / name
        exchange.save(
            task, {"name": name, "function": exchange.name_of(function), "count": self.count, "arguments": arguments}
        )
        if self._cmd is None:
            self._run_locally(task)
        else:
            self._run_queued(task, self._cmd)
        task.unlink()
        for number in range(1, self.count + 1):
            result = self._take_result(task, number)
            for line in result["warnings"]:
                log.warning("%s", line)
            yield result.pop("value")

    def _log_path(self, name: str, number: int | str) -> Path:
        return self.log_dir / f"{name}.{number}.log"

    def _failed(self, task: Path, number: int, error: str = "") -> InputError:
        path = self._log_path(task.name, number)
        return InputError(f"{error} (log: {path})" if error else f"job {number} of {self.count} failed; see {path}")

    def _take_result(self, task: Path, number: int) -> dict[str, Any]:
        path = result_path(task, number)
        if not path.exists():
            check_room(path)  # on a full disk a job can leave neither its error nor its log
            raise self._failed(task, number)
        result = exchange.load(path)
        path.unlink()
        if "error" in result:
            raise self._failed(task, number, result["error"])
        return result

    def _run_locally(self, task: Path) -> None:
        def failure(number: int) -> str | None:
            """None if the job succeeded. Otherwise its error, which is empty if its process died."""
            worker = self._idle.get()
            assert worker.stdin is not None and worker.stdout is not None
            try:
                print(json.dumps([str(task), number, str(self._log_path(task.name, number))]), file=worker.stdin)
                worker.stdin.flush()
                return json.loads(worker.stdout.readline() or '""')
            except BrokenPipeError:
                return ""
            finally:
                self._idle.put(worker)

        with ThreadPoolExecutor(len(self._workers)) as pool:
            futures = {pool.submit(failure, number): number for number in range(1, self.count + 1)}
            try:
                for future in as_completed(futures):
                    if (error := future.result()) is not None:
                        raise self._failed(task, futures[future], error)
            except BaseException:
                self._stop_workers()
                raise

    def _stop_workers(self) -> None:
        for worker in self._workers:
            worker.kill()

    def _run_queued(self, task: Path, cmd: list[str]) -> None:
        log_path = self._log_path(task.name, "JOB")
        # Kaldi's launchers paste their arguments into a shell script, and replace JOB wherever it stands.
        # Those for clusters paste the working directory too.
        here = [os.getcwd()] if Path(cmd[0]).name in ("queue.pl", "slurm.pl", "pbs.pl") else []
        for text in (*here, str(task), sys.executable):
            if shlex.quote(text) != text or ("JOB" in text and text not in here):
                raise InputError(f"{text}: {cmd[0]} cannot take a path with spaces, shell characters or 'JOB' in it")
        threads = [f"{name}={value}" for name, value in _ONE_THREAD.items()]
        job = ["env", *threads, *_WORKER, str(task), "JOB"]
        self._log_path(task.name, 1).unlink(missing_ok=True)
        done = subprocess.run([*cmd, f"JOB=1:{self.count}", str(log_path), *job], capture_output=True, text=True)
        if done.returncode != 0 and not self._log_path(task.name, 1).exists():
            raise InputError(
                f"--cmd {cmd[0]} started no job (status {done.returncode}): {' '.join(done.stderr.split())}"
            )
        os.listdir(task.parent)  # NFS may have cached the absence of the results


def _run_and_keep(job: Job, paths: list[Path], function: str, arguments: dict[str, Any]) -> None:
    if not paths[job.number - 1].exists():
        exchange.save(paths[job.number - 1], exchange.resolve(function)(job, **arguments))


def stop_abandoned_jobs(log_dir: Path) -> None:
    """Returns when no job of a killed run is at work, or can start. The caller holds the stage's lock."""
    for abandoned in log_dir.glob(".tasks-*"):
        _withdraw(abandoned)


def _withdraw(task_dir: Path) -> None:
    """A job holds a shared lock on its task's file, and ends when that file goes."""
    for path in list(task_dir.glob("[!.]*")):
        with contextlib.suppress(OSError), path.open("r+b") as task:
            path.unlink()
            try:
                fcntl.flock(task, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                log.info("waiting for the jobs of a stopped run to end")
                fcntl.flock(task, fcntl.LOCK_EX)
    shutil.rmtree(task_dir, ignore_errors=True)


def _split_cmd(text: str) -> list[str]:
    try:
        program, *options = shlex.split(text)
    except ValueError:
        raise InputError(f"--cmd {text!r} is not a command line") from None
    found = shutil.which(program) or shutil.which(f"utils/{program}")
    if found is None:
        raise InputError(f"--cmd: {program} was not found; source the recipe's path.sh")
    return [found, *options]
