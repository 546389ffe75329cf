"""Imports point one way, and numerical code opens no file and starts no process."""

import ast
from pathlib import Path

import pytest

import kaldi_subspace

PACKAGE = Path(kaldi_subspace.__file__).parent
LAYERS = [
    ["io"],
    ["sparse", "hmm", "features"],
    ["models", "enhance", "exemplar", "nnet", "analysis"],
    ["steps"],
    ["cli"],
]
LEVELS = {name: level for level, names in enumerate(LAYERS) for name in names}
NUMERICAL = {"sparse", "hmm", "models", "enhance", "exemplar", "nnet", "analysis"}
ONLY_IN = {"torch": "nnet", "kaldiio": "io", "spams": "sparse"}


def modules(layer):
    return {path: ast.parse(path.read_text()) for path in (PACKAGE / layer).rglob("*.py")}


def imports(tree):
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_every_package_has_a_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LEVELS)


@pytest.mark.parametrize("layer", LEVELS)
def test_imports_point_down(layer):
    for path, tree in modules(layer).items():
        for top, *rest in imports(tree):
            assert top != "pickle" and ONLY_IN.get(top, layer) == layer, (path, top)
            if top == "kaldi_subspace":
                assert LEVELS.get(rest[0], -1) <= LEVELS[layer], (path, rest)


@pytest.mark.parametrize("layer", sorted(NUMERICAL))
def test_numerical_code_keeps_off_files_and_processes(layer):
    forbidden = {"subprocess", "read_table", "write_table", "read_tokens", "write_tokens", "atomic_write", "open"}
    for path, tree in modules(layer).items():
        names = {part for name in imports(tree) for part in name}
        names |= {node.id for node in ast.walk(tree) if isinstance(node, ast.Name)}
        assert not names & forbidden, path


def test_every_public_name_resolves():
    assert all(getattr(kaldi_subspace, name) for name in kaldi_subspace.__all__)
