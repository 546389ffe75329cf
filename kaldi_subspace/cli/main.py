"""The `kaldi-subspace` executable: finds the command, and turns bad input into one line and an exit status."""

import difflib
import inspect
import logging
import pkgutil
import sys
from collections.abc import Sequence
from importlib import import_module

from kaldi_subspace import __version__
from kaldi_subspace.cli import commands
from kaldi_subspace.cli.command import COMMANDS, UsageError, run
from kaldi_subspace.errors import InputError, describe
from kaldi_subspace.logs import logging_to
from kaldi_subspace.startup import prepare_process


def _overview() -> str:
    lines = ["usage: kaldi-subspace <command> [options] <arguments>"]
    group, width = None, max(map(len, COMMANDS))
    for name, function in COMMANDS.items():
        if function.__module__ != group:
            group = function.__module__
            lines += ["", inspect.getdoc(sys.modules[group]) or ""]
        summary = (inspect.getdoc(function) or "").partition("\n")[0]
        lines.append(f"  {name:<{width}} {summary}")
    return "\n".join([*lines, "", "kaldi-subspace <command> --help gives a command's options."])


def main(argv: Sequence[str] | None = None) -> int:
    """Exit status: 0 on success, 1 for bad input or a failed job, 2 for a wrong command line."""
    arguments = list(sys.argv[1:] if argv is None else argv)
    prepare_process()
    for module in pkgutil.iter_modules(commands.__path__):
        import_module(f"{commands.__name__}.{module.name}")
    if not arguments or arguments[0] in ("-h", "--help"):
        print(_overview(), file=sys.stdout if arguments else sys.stderr)
        return 0 if arguments else 2
    name = arguments[0]
    if name == "--version":
        print(__version__)
        return 0
    log = logging.getLogger("kaldi_subspace")
    with logging_to(sys.stderr, name):
        try:
            if name not in COMMANDS:
                hints = difflib.get_close_matches(name, COMMANDS, n=1)
                raise UsageError("no such command" + (f"; did you mean {hints[0]}?" if hints else " (see --help)"))
            run(name, arguments[1:])
        except InputError as error:
            log.error("%s", error)
            return 2 if isinstance(error, UsageError) else 1
        except OSError as error:
            log.error("%s", describe(error))
            return 1
        except KeyboardInterrupt:
            log.error("interrupted")
            return 130
    return 0
