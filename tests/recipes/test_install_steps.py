import json
import os
import shutil
from pathlib import Path

import pytest

from kaldi_subspace.steps import install_steps
from tests.conftest import REPOSITORY


@pytest.fixture
def recipe(tmp_path):
    path = tmp_path / "my recipe"
    (path / "local").mkdir(parents=True)
    (path / "path.sh").touch()
    return path


def test_every_script_is_installed_with_its_mode(recipe, cli):
    cli("install-steps", recipe)
    ours = [path for folder in ("steps_py", "local") for path in (REPOSITORY / folder).rglob("*") if path.is_file()]
    for path in [path for path in ours if path.suffix != ".pyc"]:
        copy = recipe / path.relative_to(REPOSITORY)
        assert copy.read_bytes() == path.read_bytes()
        assert os.access(copy, os.X_OK) == path.read_bytes().startswith(b"#!"), path
    assert "up to date" in (again := cli("install-steps", recipe).err) and "WARNING" not in again


def test_an_upgrade_replaces_only_what_is_unedited(recipe, cli, tmp_path, monkeypatch):
    (recipe / "local/run_sgmm.sh").write_text("the recipe's own")
    (recipe / "local/run_plda.sh").symlink_to("elsewhere")
    cli("install-steps", recipe)
    (recipe / "steps_py/decode.sh").write_text("edited")
    newer = shutil.copytree(install_steps.SCRIPTS, tmp_path / "newer")
    for name in ("steps_py/decode.sh", "steps_py/train_mfa.sh", "local/run_sgmm.sh"):
        (newer / name).write_text("#!/bin/sh\nnewer")
    monkeypatch.setattr(install_steps, "SCRIPTS", newer)
    for _ in range(2):
        log = cli("install-steps", recipe).err
        assert log.count("WARNING") == 3 and "steps_py/decode.sh: is your own or has been edited" in log
    assert (recipe / "steps_py/train_mfa.sh").read_text() == "#!/bin/sh\nnewer"
    assert (recipe / "steps_py/decode.sh").read_text() == "edited"
    assert (recipe / "local/run_sgmm.sh").read_text() == "the recipe's own"
    assert (recipe / "local/run_plda.sh").readlink() == Path("elsewhere")


@pytest.mark.parametrize(("record", "cause"), [(json.dumps({"version": 2}), "format version 2"), ("[", "is damaged")])
def test_a_record_that_cannot_be_read_is_refused(record, cause, recipe, cli):
    (recipe / "steps_py").mkdir()
    (recipe / "steps_py/.installed").write_text(record)
    assert cause in cli("install-steps", recipe, check=False).error
    assert not list((recipe / "local").iterdir())


def test_the_recipe_must_exist(tmp_path, cli):
    assert "no such directory" in cli("install-steps", tmp_path / "typo", check=False).error
