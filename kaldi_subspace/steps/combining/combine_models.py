"""Writes the model directory of a combination: one `final.mdl`, and each member's pipeline in `member.N`."""

import logging
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import FeaturePipeline, transform_files
from kaldi_subspace.io.atomic import check_not_an_input
from kaldi_subspace.io.tree import read_tree
from kaldi_subspace.steps.alignments import check_same_tree
from kaldi_subspace.steps.combining.model import TOKEN, Combination
from kaldi_subspace.steps.combining.options import WeightOptions
from kaldi_subspace.steps.model_files import (
    FAMILY_FILES,
    clear_model_dir,
    copy_file,
    first_token,
    load_model,
    save_model,
)
from kaldi_subspace.steps.running.work_dir import locked

log = logging.getLogger(__name__)


def combine_models(model_dirs: Sequence[Path], out_dir: Path, options: WeightOptions) -> None:
    weights, members = options.weights_of(len(model_dirs)), []
    for directory in model_dirs:
        if not (path := directory / "final.mdl").is_file():
            raise InputError(f"{path}: no such file")
        check_not_an_input(out_dir, [directory], "a member")
        if first_token(path) == TOKEN:
            raise InputError(f"{path}: is a combination already; name its members instead")
        members.append(load_model(path))
        check_same_tree(path, members[-1].transitions, model_dirs[0] / "final.mdl", members[0].transitions)
    _check_questions([path for directory in model_dirs if (path := directory / "tree").exists()])
    pipelines = [FeaturePipeline.from_dir(directory) for directory in model_dirs]
    if (out_dir / "final.mdl").exists() and first_token(out_dir / "final.mdl") != TOKEN:
        raise InputError(f"{out_dir}: holds a model, which would be replaced; remove it, or name another directory")
    with locked(out_dir):
        clear_model_dir(out_dir)
        for number, (directory, pipeline) in enumerate(zip(model_dirs, pipelines, strict=True), 1):
            _write_member(directory, pipeline, out_dir / f"member.{number}")
        for name in ("tree", "phones.txt"):
            if holders := [directory for directory in model_dirs if (directory / name).exists()]:
                copy_file(holders[0] / name, out_dir / name)
        save_model(Combination(members[0].transitions, members, np.array(weights)), out_dir / "final.mdl")
    terms = [f"{weight:g} x {directory}" for weight, directory in zip(weights, model_dirs, strict=True)]
    log.info("%s is %s", out_dir, " + ".join(terms))


def _check_questions(trees: list[Path]) -> None:
    """Two trees may have the same leaves, and ask other questions."""
    for path in trees[1:]:
        if path.read_bytes() != trees[0].read_bytes() and read_tree(path) != read_tree(trees[0]):
            raise InputError(f"{path}: is another tree than {trees[0]}, though with as many pdfs")


def _write_member(source: Path, pipeline: FeaturePipeline, target: Path) -> None:
    """The training speakers' transforms and vectors come too, for `align` and `make-denlats`."""
    target.mkdir()
    pipeline.write(target)
    files = [path for stem in (pipeline.transforms, "vecs") if stem for path in transform_files(source, stem)]
    files += [source / name for name in ("final.alimdl", "pdf2group.map", *FAMILY_FILES)]
    for path in files:
        if path.exists():
            copy_file(path, target / path.name)
