"""Files that an earlier release wrote must open, and mean what they meant."""

import json
import re
import struct
import zipfile

import numpy as np
import pytest

from kaldi_subspace.errors import InputError
from kaldi_subspace.steps.model_files import FAMILIES, first_token
from tests.conftest import REPOSITORY
from tests.formats.readers import EXPECTED, STORED, contents, stored_names

NUMBERS = json.loads(EXPECTED.read_text())
KALDIS_OWN = ("gmm.mdl", "sgmm.mdl", "sgmm_speaker.mdl", "smm.mdl", "final.ubm")  # which have no version
OURS = [name for name in NUMBERS if name not in KALDIS_OWN]
NEWER = 99


def need_torch(name):
    if name.startswith("nnet"):
        pytest.importorskip("torch")


def newer_header(text):
    """A later version need keep nothing else."""
    return json.dumps({key: value for key, value in json.loads(text).items() if key == "format"} | {"version": NEWER})


def write_newer(source, target):
    target.parent.mkdir(exist_ok=True)
    if source.name.startswith("table_"):
        arrays = dict(np.load(source))
        for record in arrays.values():
            record["version"] = NEWER
        np.savez(target, **arrays)
    elif source.suffix == ".npz":
        with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
            new.writestr("header.json", newer_header(old.read("header.json")))
    elif (content := source.read_bytes()).startswith(b"{"):
        target.write_text(newer_header(content))
    else:
        before, token, _ = content.partition(b"<Version> \4")
        assert token, "the format has no version"
        target.write_bytes(before + token + struct.pack("<i", NEWER))


@pytest.mark.parametrize("name", NUMBERS)
def test_a_stored_file_gives_its_numbers(name):
    need_torch(name)
    expected = [pytest.approx(own, rel=1e-4, abs=1e-4) if isinstance(own, float) else own for own in NUMBERS[name]]
    assert contents(name) == expected


@pytest.mark.parametrize("name", OURS)
def test_a_newer_version_is_refused_in_one_line(name, tmp_path):
    need_torch(name)
    write_newer(STORED / name, tmp_path / name)
    with pytest.raises(InputError, match=rf"\A{re.escape(str(tmp_path / name))}: .*version {NEWER}\b.* reads .*\Z"):
        contents(name, tmp_path)


def test_the_command_line_prints_that_line(cli, tmp_path):
    write_newer(STORED / "mfa.mdl", tmp_path / "final.mdl")
    assert f"<MFA> has format version {NEWER}" in cli("info", tmp_path / "final.mdl", check=False).error


def test_every_family_and_every_header_has_a_stored_file():
    assert stored_names() == list(NUMBERS)
    assert {first_token(path) for path in STORED.glob("*.mdl")} == set(FAMILIES)
    source = "".join(path.read_text() for path in REPOSITORY.glob("kaldi_subspace/**/*.py"))
    headers = set(re.findall(r'write_header\(writer, "(<\w+>)"', source)) - {"<TorchCheckpoint>"}  # which is scratch
    stored = b"".join((STORED / name).read_bytes() for name in NUMBERS)
    assert headers and not {token for token in headers if f"{token} <Version>".encode() not in stored}


def test_the_manual_has_every_token():
    manual = (REPOSITORY / "docs/formats.md").read_text()
    for name in OURS:
        body = (STORED / name).read_bytes().split(b"</TransitionModel>")[-1]
        assert not {token for token in re.findall(rb"<(/?[A-Z]\w+)> ", body) if f"<{token.decode()}>" not in manual}, (
            name
        )
