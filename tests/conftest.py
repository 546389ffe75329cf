"""Fixtures for the optional shared speech data, for real Kaldi, and for running our commands."""

import os
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pytest

from kaldi_subspace.cli.main import main

REPOSITORY = Path(__file__).resolve().parents[1]


@pytest.fixture(scope="session")
def shared():
    path = Path(os.environ.get("KALDI_SUBSPACE_SHARED", REPOSITORY.parent / "shared"))
    if not (path / "speech").is_dir():
        pytest.skip("the speech data is absent: set KALDI_SUBSPACE_SHARED")
    return path.resolve()


@pytest.fixture(scope="session")
def golden(shared):
    """Kaldi's own outputs."""
    return shared / "speech/an4/golden"


@pytest.fixture
def an4(shared, tmp_path, monkeypatch):
    """A writable recipe directory of links to AN4's files, made the working directory."""
    source, recipe = shared / "speech/an4", tmp_path / "an4"
    for path in [path for folder in ("conf", "data", "exp") for path in (source / folder).rglob("*")]:
        if path.is_file():
            link = recipe / path.relative_to(source)
            link.parent.mkdir(parents=True, exist_ok=True)
            if path.parent.name == "lang":  # Kaldi's make_denlats.sh would write G.fst through a link
                link.write_bytes(path.read_bytes())
            else:
                link.symlink_to(path)
    for folder in ("corpus", "golden", "mfcc"):
        (recipe / folder).symlink_to(source / folder)
    monkeypatch.chdir(recipe)
    return recipe


@pytest.fixture
def kaldi(monkeypatch):
    """Puts Kaldi's tools on PATH. Calling it runs a shell command and returns its standard output, as bytes."""
    if "KALDI_ROOT" not in os.environ:
        pytest.skip("needs real Kaldi: set KALDI_ROOT")
    root = Path(os.environ["KALDI_ROOT"])
    folders = [*root.glob("src/*bin"), root / "tools/openfst/bin", root / "egs/wsj/s5/utils"]
    monkeypatch.setenv("PATH", os.pathsep.join([*map(str, folders), os.environ["PATH"]]))

    def run(command):
        done = subprocess.run(["bash", "-o", "pipefail", "-c", command], capture_output=True)
        assert done.returncode == 0, done.stderr.decode(errors="replace")
        return done.stdout

    return run


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def error(self):
        """The one line that a failed command ends with."""
        assert self.status != 0, self.err
        lines = [line for line in self.err.splitlines() if line.startswith("ERROR")]
        assert len(lines) == 1 and "Traceback" not in self.err, self.err
        return lines[0]


@pytest.fixture
def cli(capfd):
    """Runs `kaldi-subspace` in this process. It must succeed unless `check=False`."""

    def run(*arguments, check=True):
        capfd.readouterr()
        status = main([str(argument) for argument in arguments])
        outcome = Outcome(status, *capfd.readouterr())
        assert status == 0 or not check, outcome.err
        return outcome

    return run


@pytest.fixture
def experiment(tmp_path):
    """A small synthetic recipe, up to its alignments."""
    from tests.experiment import make_experiment

    return make_experiment(tmp_path / "recipe")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Logs can quote keys that are not UTF-8, which pytest-xdist cannot send from its workers."""
    report = yield
    report.sections = [(name, text.encode(errors="backslashreplace").decode()) for name, text in report.sections]
    return report
