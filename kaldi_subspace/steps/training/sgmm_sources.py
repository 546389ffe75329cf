"""SGMMs as sources for another language. Their subspaces can be mixed only if all grew from the same start."""

from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import FeaturePipeline
from kaldi_subspace.io.tokens import read_tokens, write_tokens
from kaldi_subspace.models import fields
from kaldi_subspace.models.sgmm.model import Sgmm
from kaldi_subspace.steps.model_files import load_density
from kaldi_subspace.steps.training.corpus import Corpus

_VERSION = 1


def write_start(directory: Path, initial_loadings: np.ndarray) -> None:
    """The first component's M stands for all: the others differ only by the UBM's means."""
    with write_tokens(directory / "subspace_start") as writer:
        fields.write_header(writer, "<SubspaceStart>", _VERSION)
        fields.write_array(writer, "<M>", initial_loadings[0])
        writer.token("</SubspaceStart>")


def _read_start(directory: Path) -> np.ndarray:
    if not (directory / "subspace_start").exists():
        raise InputError(
            f"{directory}: has no subspace_start, so its subspace has another start than train-sgmm gives "
            "(Kaldi's training rotates it) and cannot be mixed"
        )
    with read_tokens(directory / "subspace_start") as reader:
        fields.read_header(reader, "<SubspaceStart>", _VERSION)
        start = fields.read_array(reader, "<M>", None, None)
        reader.expect("</SubspaceStart>")
    return start


def _read_source(directory: Path, target: Corpus) -> Sgmm:
    difference = FeaturePipeline.from_dir(directory).adapted_difference(target.pipeline)
    source = load_density(directory / "final.mdl")
    if not isinstance(source, Sgmm):
        raise InputError(f"{directory}: holds a model of the {source.describe()['family']} family, not an SGMM")
    if difference:
        raise InputError(f"{directory}: has another feature space than {target.ali_dir}: {difference}")
    if source.dim != target.features.dim:
        raise InputError(
            f"{directory}: has feature dimension {source.dim}, but {target.data} gives {target.features.dim}"
        )
    return source


def read_sources(directories: tuple[Path, ...], target: Corpus) -> list[Sgmm]:
    """Each source is checked against the target's features, and against the first source."""
    if not directories:
        raise InputError("--sources is required: the directories of the source languages' SGMMs")
    sources = [_read_source(directory, target) for directory in directories]
    first, width = directories[0], sources[0].loadings.shape[2]
    for directory, source in zip(directories[1:], sources[1:], strict=True):
        if not source.ubm.matches(sources[0].ubm):
            raise InputError(
                f"{directory}: has another UBM than {first} ({len(source.ubm)} Gaussians against "
                f"{len(sources[0].ubm)}); train every source with the same --ubm"
            )
        if source.loadings.shape[2] != width:
            raise InputError(
                f"{directory}: has phonetic dimension {source.loadings.shape[2]}, but {first} has {width}; "
                "train every source with the same --phn-dim"
            )
        ours, theirs = _read_start(directory), _read_start(first)
        if ours.shape != theirs.shape or np.abs(ours - theirs).max() > 1e-2 * np.abs(theirs).max():
            raise InputError(f"{directory}: its subspace has another start than that of {first}")
    return sources
