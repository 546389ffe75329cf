"""Runs the examples of docs/tables.md, in order."""

import re
import shlex
from pathlib import Path

BLOCKS = re.findall(r"```(\w+)\n(.*?)```", (Path(__file__).parents[2] / "docs/tables.md").read_text(), re.DOTALL)


def run_blocks(cli, blocks):
    names = {}
    for language, code in blocks:
        if language == "python":
            exec(code, names)
        else:
            for line in code.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                assert program == "kaldi-subspace"
                cli(*arguments)


def test_examples_that_make_their_own_files(cli):
    run_blocks(cli, [block for block in BLOCKS if "exp/" not in block[1]])
    assert Path("again.scp").read_text().startswith("utt1 again.ark:5\n")


def test_examples_on_an_experiment(cli, an4):
    run_blocks(cli, [block for block in BLOCKS if "exp/" in block[1]])
    assert Path("phones.ctm").read_text().startswith("fash-an251 1 0.000 0.290 ")
