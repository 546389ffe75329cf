import os
import subprocess
import sys

import pytest

CALLEE = """
from kaldi_subspace.compiled import inner_kernel
STEP = {step}
@inner_kernel
def step(x):
    return x + STEP
"""
CALLER = """
import json, sys
from callee import step
from kaldi_subspace.compiled import kernel
@kernel
def twice(x):
    return step(step(x))
print(twice(json.loads(sys.argv[1])), "cached" if twice.stats.cache_hits else "compiled")
"""


@pytest.fixture
def jobs(tmp_path):
    """Starts one process for each argument, all at once, and returns what they print."""
    (tmp_path / "callee.py").write_text(CALLEE.format(step=1))
    (tmp_path / "caller.py").write_text(CALLER)
    env = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    env |= {"XDG_CACHE_HOME": str(tmp_path / "home"), "PYTHONDONTWRITEBYTECODE": "1"}

    def run(*arguments):
        commands = [[sys.executable, tmp_path / "caller.py", argument] for argument in arguments]
        started = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=env) for command in commands]
        return [job.communicate()[0].strip() for job in started]

    return run


def test_jobs_that_compile_at_once_each_find_their_own_code_later(jobs):
    assert [line.split()[0] for line in jobs("1", "1.5")] == ["3", "3.5"]
    assert jobs("1.5", "1") == ["3.5 cached", "3 cached"]


def test_a_changed_callee_and_damaged_files_are_compiled_anew_where_there_is_room(jobs, tmp_path):
    (tmp_path / "__pycache__").touch()  # stands in for a read-only install
    assert jobs("1") == ["3 compiled"]
    (tmp_path / "callee.py").write_text(CALLEE.format(step=10))
    assert jobs("1") == ["21 compiled"]
    for path in (tmp_path / "home/kaldi_subspace").iterdir():
        path.write_bytes(path.read_bytes()[:40])
    assert jobs("1") == ["21 compiled"]
    assert jobs("1") == ["21 cached"]
