import re
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

from kaldi_subspace.cli.command import COMMANDS
from kaldi_subspace.options import Options, option


@dataclass(frozen=True)
class Example(Options):
    num_iters: int = option(3, "iterations", minimum=1)
    quick: bool = option(False, "hurry")
    ubm: Path | None = option(None, "a file (default: none)")
    weights: tuple[float, ...] = option((1.0,), "some weights")


@pytest.fixture
def parsed(cli, monkeypatch):
    calls = []

    def example(directory: Path, *, options: Example) -> None:
        """An example."""
        calls.append((directory, options))

    monkeypatch.setitem(COMMANDS, "example", example)
    return lambda *arguments: cli("example", *arguments) and calls[-1]


@pytest.mark.parametrize(
    "arguments",
    [
        ["--num-iters", "5", "--quick", "true", "dir"],
        ["--num-iters=5", "--quick=true", "dir"],
        ["--num_iters=5", "--ubm", "", "--quick", "dir"],
        ["dir", "--quick", "--num-iters", "5"],
    ],
)
def test_kaldis_spellings(parsed, arguments):
    assert parsed(*arguments) == (Path("dir"), Example(num_iters=5, quick=True))


def test_the_command_line_overrides_a_config_file(parsed, tmp_path):
    (tmp_path / "conf").write_text("--num-iters=7  # more\nweights=0.5,2\n--quick=true\n")
    assert parsed("--quick=false", "--config", tmp_path / "conf", "d")[1] == Example(7, False, None, (0.5, 2.0))


@pytest.mark.parametrize(
    "arguments, status, cause",
    [
        (["example", "--num-iters=0", "d"], 1, "--num-iters must be at least 1, not 0"),
        (["example", "--num-iters=many", "d"], 2, "'many'"),
        (["example", "--num=2", "d"], 2, "--num=2"),
        (["example"], 2, "<directory>"),
        (["trian-mfa"], 2, "did you mean train-mfa"),
    ],
)
def test_a_wrong_command_line_gets_one_line(parsed, cli, arguments, status, cause):
    outcome = cli(*arguments, check=False)
    assert outcome.status == status and cause in outcome.error


def test_help_gives_every_default(cli, capfd):
    overview = cli("--help").out
    for name in COMMANDS:
        assert re.search(rf"^  {name} +[A-Z]", overview, re.MULTILINE)
        with pytest.raises(SystemExit):
            cli(name, "--help")
        for entry in re.split(r"\n  (?=--)", capfd.readouterr().out.partition("\noptions:")[2])[1:]:
            assert "(default: " in " ".join(entry.split()), (name, entry)


def test_help_loads_no_numerical_library():
    code = "import sys; from kaldi_subspace.cli.main import main; main(['--help']); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
