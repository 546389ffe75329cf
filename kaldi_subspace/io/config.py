"""Option files: `conf/*.conf`, and `cmvn_opts`, `splice_opts` and `delta_opts` in an experiment."""

import os
import re
import shlex
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.text import numbered_lines

_OPTION = re.compile(r"(--)?([A-Za-z][\w.-]*)(?:=(.*))?", re.DOTALL)


def read_config(path: str | os.PathLike[str]) -> dict[str, str]:
    """Options by name, as in `left-context`. A later value replaces an earlier one.

    Takes `--name=value`, `--flag` for true and the shell's `name=value`, with quotes, several to a line.
    `#` begins a comment.
    """
    options = {}
    for number, line in numbered_lines(Path(path)):
        try:
            words = shlex.split(line, comments=True)
        except ValueError as error:
            raise InputError(f"{path}, line {number}: {str(error).lower()}") from None
        for word in words:
            match = _OPTION.fullmatch(word)
            if not match or (not match[1] and match[3] is None):
                hint = "with no spaces around = and with quotes around a value that has spaces"
                raise InputError(f"{path}, line {number}: expected --name=value, {hint}, not {word[:80]!r}")
            options[match[2].replace("_", "-")] = "true" if match[3] is None else match[3]
    return options
