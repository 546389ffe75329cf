"""Copies `steps_py/` and `local/` into a recipe. A file is replaced only if it is as an earlier install left it."""

import hashlib
import json
import logging
import os
from collections import Counter
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import atomic_write
from kaldi_subspace.io.text import write_lines

log = logging.getLogger(__name__)

# In a checkout, links to the repository's two folders; in a wheel, copies of them.
SCRIPTS = Path(__file__).parents[1] / "recipe-files"
_RECORD = "steps_py/.installed"
_VERSION = 1


def install_steps(recipe_dir: Path) -> None:
    if not recipe_dir.is_dir():
        raise InputError(f"{recipe_dir}: no such directory")
    if not any((recipe_dir / name).exists() for name in ("path.sh", "steps", "run.sh")):
        log.warning("%s has no path.sh, steps/ or run.sh, so it does not look like a Kaldi recipe", recipe_dir)
    installed, outcomes = _read_record(recipe_dir / _RECORD), Counter[str]()
    for name, content in _scripts().items():
        target = recipe_dir / name
        present = _digest(target.read_bytes()) if target.is_file() else None
        if present == _digest(content):
            outcome = "up to date"
        elif not os.path.lexists(target):
            outcome = "new"
        elif present is not None and present == installed.get(name):
            outcome = "updated"
        else:
            log.warning("%s: is your own or has been edited, so it is kept; remove it to get ours", target)
            outcomes["kept"] += 1
            continue
        if outcome != "up to date":
            _write_script(target, content)
        installed[name] = _digest(content)
        outcomes[outcome] += 1
    write_lines(recipe_dir / _RECORD, [json.dumps({"version": _VERSION, "sha256": installed}, indent=1)])
    log.info("%s: %s", recipe_dir, ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items()))


def _scripts() -> dict[str, bytes]:
    scripts = {}
    for folder in (SCRIPTS / "steps_py", SCRIPTS / "local"):
        if not folder.is_dir():
            raise InputError(f"{folder}: this installation lacks its scripts; install kaldi_subspace again")
        for path in sorted([*folder.rglob("*.sh"), *folder.rglob("*.py")]):
            scripts[path.relative_to(SCRIPTS).as_posix()] = path.read_bytes()
    return scripts


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _read_record(path: Path) -> dict[str, str]:
    if not path.exists():
        return {}
    try:
        record = json.loads(path.read_bytes())
        if record["version"] != _VERSION:
            raise InputError(f"{path}: has format version {record['version']}, but this program reads {_VERSION}")
        return dict(record["sha256"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path}: is damaged; remove it, and every file that differs from ours is kept") from None


def _write_script(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        file.write(content)
        if content.startswith(b"#!"):  # whoever may read it may run it
            mode = os.fstat(file.fileno()).st_mode
            os.fchmod(file.fileno(), mode | (mode & 0o444) >> 2)
