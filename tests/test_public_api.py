"""What `docs/api.md` promises stays. `python -m tests.test_public_api` adds new names to the record."""

import dataclasses
import inspect
import pkgutil
import re
from importlib import import_module
from pathlib import Path

import kaldi_subspace
from kaldi_subspace.cli import commands
from kaldi_subspace.cli.command import COMMANDS
from kaldi_subspace.options import flag_of

ROOT = Path(__file__).parents[1]
RECORD = ROOT / "tests/public_api.txt"
PAGE = (ROOT / "docs/api.md").read_text()
METHODS = [
    "kaldi_subspace:Posterior.to_sparse",
    "kaldi_subspace:Posterior.from_sparse",
    "kaldi_subspace.sparse.group_lasso:GroupLasso.code",
    "kaldi_subspace.models.base:AcousticModel.loglikes",
]


def python_names():
    sparse = re.findall(r"`(\w+)\.(\w+)`", PAGE.split("| `kaldi_subspace.sparse.` |")[1].split("\n\n")[0])
    names = [f"kaldi_subspace:{name}" for name in kaldi_subspace.__all__]
    return names + [f"kaldi_subspace.sparse.{module}:{name}" for module, name in sparse] + METHODS


def python_lines():
    """A line for each parameter, with its position if it has one, and a `?` if it can be left out."""
    for name in python_names():
        shown, value = (
            name.replace("models.base:AcousticModel", "load_model()").replace(":", "."),
            pkgutil.resolve_name(name),
        )
        yield shown
        if value is not kaldi_subspace.InputError:
            for place, each in enumerate(p for p in inspect.signature(value).parameters.values() if p.name != "self"):
                position = "" if each.kind is each.KEYWORD_ONLY else f"{place}:"
                yield f"{shown} {position}{each.name}{'?' * (each.default is not each.empty)}"


def command_lines():
    for module in pkgutil.iter_modules(commands.__path__):
        import_module(f"{commands.__name__}.{module.name}")
    for name, function in COMMANDS.items():
        arguments = []
        for each in inspect.signature(function).parameters.values():
            if not dataclasses.is_dataclass(each.annotation):
                arguments.append(f"<{each.name}>" + "..." * (each.kind is each.VAR_POSITIONAL))
                continue
            for field in dataclasses.fields(each.annotation):
                for choice in field.metadata["choices"] or [""]:
                    yield f"{name} {flag_of(field.name)} {choice}".strip()
        yield " ".join([name, *arguments])


def current():
    return {*python_lines(), *command_lines(), *(f"steps_py/{path.name}" for path in ROOT.glob("steps_py/*.sh"))}


def recorded():
    return set(RECORD.read_text().splitlines())


def test_nothing_promised_has_gone():
    assert not recorded() - current()


def test_everything_public_is_on_record():
    assert not current() - recorded(), "run python -m tests.test_public_api, if these are meant to be promises"
    assert all(f"`{name}`" in PAGE for name in kaldi_subspace.__all__)


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(recorded() | current())))
