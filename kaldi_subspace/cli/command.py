"""Turns an annotated function into a command whose options are spelled as in Kaldi."""

import argparse
import dataclasses
import inspect
import types
import typing
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from kaldi_subspace.errors import InputError
from kaldi_subspace.options import flag_of

COMMANDS: dict[str, Callable[..., None]] = {}
_USAGES: dict[Callable[..., None], str] = {}


class UsageError(InputError):
    """The command line itself is wrong."""


def command(function: Callable[..., None]) -> Callable[..., None]:
    """Register `train_mfa` as `train-mfa`. Its docstring is the help.

    A parameter annotated with an `Options` class contributes that class's flags. Any other is positional.
    """
    COMMANDS[function.__name__.replace("_", "-")] = function
    return function


def usage(arguments: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Placed under `@command`: the arguments as the help shows them, where the parameters' names cannot say it."""

    def record(function: Callable[..., None]) -> Callable[..., None]:
        _USAGES[function] = arguments
        return function

    return record


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def _boolean(text: str) -> bool:
    if text.lower() in ("true", "t", "1"):
        return True
    if text.lower() in ("false", "f", "0"):
        return False
    raise argparse.ArgumentTypeError(f"expected true or false, not {text!r}")


def _converter(annotation: Any) -> Callable[[str], Any]:
    """From text to `int`, `float`, `bool`, `str`, `Path`, `X | None` or the comma-separated `tuple[X, ...]`."""
    if isinstance(annotation, types.UnionType):
        present = _converter(typing.get_args(annotation)[0])

        def optional(text: str) -> Any:
            return present(text) if text else None  # Kaldi's scripts pass "" for "not given"

        optional.__name__ = present.__name__
        return optional
    if typing.get_origin(annotation) is tuple:
        item = _converter(typing.get_args(annotation)[0])

        def items(text: str) -> tuple[Any, ...]:
            return tuple(item(part) for part in text.split(",") if part)

        items.__name__ = f"{item.__name__},..."
        return items
    return _boolean if annotation is bool else annotation


def _shown(default: Any) -> str:
    if isinstance(default, tuple):
        return ",".join(map(str, default)) or "none"
    return str(default).lower() if isinstance(default, bool) else str(default)


def _add_options(parser: argparse.ArgumentParser, options: Any) -> None:
    for field in dataclasses.fields(options):
        convert = _converter(field.type)
        text = field.metadata["help"]
        if field.default is not None:
            text += f" (default: {_shown(field.default)})"
        choices = ("true", "false") if field.type is bool else field.metadata["choices"]
        parser.add_argument(
            flag_of(field.name),
            dest=field.name,
            type=convert,
            default=field.default,
            metavar="|".join(choices) if choices else convert.__name__.upper(),
            help=text.replace("%", "%%"),
        )


def _build_parser(name: str) -> argparse.ArgumentParser:
    parser = _Parser(
        prog=f"kaldi-subspace {name}",
        description=inspect.getdoc(COMMANDS[name]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    arguments = []
    for parameter in inspect.signature(COMMANDS[name]).parameters.values():
        if dataclasses.is_dataclass(parameter.annotation):
            _add_options(parser, parameter.annotation)
            continue
        shown = f"<{parameter.name.replace('_', '-')}>"
        many = parameter.kind is parameter.VAR_POSITIONAL
        arguments.append(shown + " ..." * many)
        parser.add_argument(
            parameter.name,
            type=parameter.annotation,
            nargs="+" if many else None,
            metavar=shown,
            help=argparse.SUPPRESS,
        )
    parser.add_argument("--config", metavar="FILE", help="read options from this file, one a line (default: none)")
    parser.usage = "%(prog)s [options] " + _USAGES.get(COMMANDS[name], " ".join(arguments))
    return parser


def _spell_out(arguments: Sequence[str], switches: set[str]) -> list[str]:
    """Accept `--num_iters`, and a bare `--switch` for `--switch=true`."""
    spelled = []
    for position, argument in enumerate(arguments):
        if argument.startswith("--"):
            flag, equals, value = argument.partition("=")
            argument = flag.replace("_", "-") + equals + value
            following = arguments[position + 1] if position + 1 < len(arguments) else ""
            if argument in switches and following.lower() not in ("true", "false"):
                argument += "=true"
        spelled.append(argument)
    return spelled


def _config_arguments(arguments: Sequence[str]) -> list[str]:
    finder = _Parser(add_help=False, allow_abbrev=False)
    finder.add_argument("--config", action="append", default=[])
    paths = [path for path in finder.parse_known_args(arguments)[0].config if path]
    if not paths:
        return []
    from kaldi_subspace.io.config import read_config

    return [f"--{name}={value}" for path in paths for name, value in read_config(Path(path)).items()]


def run(name: str, arguments: Sequence[str]) -> None:
    """Parse `arguments` and call the command. The command line overrides `--config`."""
    parser = _build_parser(name)
    switches = {action.option_strings[0] for action in parser._actions if action.type is _boolean}
    parsed = vars(parser.parse_intermixed_args(_spell_out([*_config_arguments(arguments), *arguments], switches)))
    positional, keywords = [], {}
    for parameter in inspect.signature(COMMANDS[name]).parameters.values():
        kind = parameter.annotation
        if isinstance(kind, type) and dataclasses.is_dataclass(kind):
            keywords[parameter.name] = kind(**{field.name: parsed[field.name] for field in dataclasses.fields(kind)})
        elif parameter.kind is parameter.VAR_POSITIONAL:
            positional.extend(parsed[parameter.name])
        else:
            positional.append(parsed[parameter.name])
    COMMANDS[name](*positional, **keywords)
