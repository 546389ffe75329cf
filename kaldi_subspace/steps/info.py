"""What `info` says about a file, a table or a directory."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import FeaturePipeline, transforms_in
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.text import read_lines
from kaldi_subspace.io.tokens import read_tokens
from kaldi_subspace.io.tree import count_leaves
from kaldi_subspace.steps.tables.summary import summarise_table

if TYPE_CHECKING:  # the models load numba, which a table does not need
    from kaldi_subspace.models.base import AcousticModel
    from kaldi_subspace.models.smm.mixing import Mixing

Facts = dict[str, Any]


def describe(name: str, kind: str | None = None) -> Facts:
    path = Path(name)
    if os.path.isdir(name):
        return _directory(path)
    if os.path.isfile(name):
        with path.open("rb") as stream:
            head = stream.read(64).removeprefix(b"\0B").lstrip()
        for opening, describer in _FILES.items():
            if head.startswith(opening):
                return describer(path)
    return summarise_table(name, kind)


def _model(path: Path) -> Facts:
    from kaldi_subspace.steps.model_files import FAMILIES, load_model

    with read_tokens(path) as reader:
        transitions, body = TransitionModel.read(reader), reader.peek_token()
    if body in FAMILIES:
        return describe_model(load_model(path), path)
    family = "transition model" + (f", then {body}, which is not read" if body else " alone")
    return {"family": family} | _sizes(transitions)


def _sizes(transitions: TransitionModel) -> Facts:
    return {
        "phones": len(transitions.phones),
        "pdfs": transitions.num_pdfs,
        "transition-ids": transitions.num_transition_ids,
    }


def describe_model(model: "AcousticModel", path: Path) -> Facts:
    """`model` was read from `path`."""
    facts = model.describe()
    facts = {"family": facts["family"], "feature dimension": model.dim} | _sizes(model.transitions) | facts
    if facts["family"] == "SGMM" and path.name == "final.mdl" and (path.parent / "mixing_weights").exists():
        mixing = read_mixing(path.parent / "mixing_weights")
        saved = mixing.parameters_saved(model.dim, facts["phonetic dimension"])
        facts |= {"parameters trained on the target": facts["parameters"] - saved} | mixing.describe()
    return facts


def read_mixing(path: Path) -> "Mixing":
    from kaldi_subspace.models.smm.mixing import Mixing

    with read_tokens(path) as reader:
        return Mixing.read(reader)


def _ubm(path: Path) -> Facts:
    from kaldi_subspace.models.ubm.model import FullGmm

    with read_tokens(path) as reader:
        return FullGmm.read(reader).describe()


def _subspaces(path: Path) -> Facts:
    from kaldi_subspace.steps.targets.subspace_files import SubspaceFile

    with SubspaceFile(path) as subspaces:
        return subspaces.describe()


def _dictionaries(path: Path) -> Facts:
    from kaldi_subspace.steps.exemplar.dictionary_files import describe_dictionaries

    return describe_dictionaries(path)


_FILES: dict[bytes, Callable[[Path], Facts]] = {
    b"<TransitionModel>": _model,
    b"<FullGMM>": _ubm,
    b"<Mixing>": lambda path: read_mixing(path).describe(),
    b"<WordDictionaries>": _dictionaries,
    b"PK\3\4": _subspaces,
    b"ContextDependency ": lambda path: {"type": "tree", "pdfs": count_leaves(path)},
}


def _pipeline(pipeline: FeaturePipeline) -> str:
    steps = ["CMVN with variances" if pipeline.norm_vars else "CMVN"] if pipeline.norm_means else []
    steps += ["raw speaker transforms"] * (pipeline.transforms == "raw_trans")
    if pipeline.matrix is None:
        steps.append(f"deltas of order {pipeline.delta_order}")
    else:
        rows, columns = pipeline.matrix.shape
        steps += [f"splice -{pipeline.left_context} +{pipeline.right_context}", f"final.mat {rows} x {columns}"]
    return ", ".join(steps + ["speaker transforms"] * (pipeline.transforms == "trans"))


def _directory(path: Path) -> Facts:
    facts: Facts = {}
    if (path / "final.mdl").exists():
        facts |= _model(path / "final.mdl")
        homes = {f"features of member {home.suffix[1:]}": home for home in sorted(path.glob("member.[0-9]*"))}
        facts |= {
            name: _pipeline(FeaturePipeline.from_dir(home)) for name, home in (homes or {"features": path}).items()
        }
    elif (path / "final.ubm").exists():
        facts |= _ubm(path / "final.ubm")
    elif (path / "dictionaries").is_file():
        facts |= _dictionaries(path / "dictionaries")
    if (path / "utt2spk").exists():
        data = DataDir(path)
        facts |= {"utterances": len(data.utt2spk), "speakers": len(data.spk2utt)}
        facts |= {"with features": len(data.feats)} if (path / "feats.scp").exists() else {}
        facts |= {"words": sum(map(len, data.text.values()))} if (path / "text").exists() else {}
    for label, stem in (("alignment archives", "ali"), ("lattice archives", "lat")):
        if archives := len(list(path.glob(f"{stem}.*.gz"))):
            facts[label] = archives
    if "features" not in facts and (transforms := transforms_in(path)):
        facts["speaker transforms"] = f"{transforms}.JOB"
    for best in [path / "scoring_kaldi/best_wer", *sorted(path.glob("*/scoring_kaldi/best_wer"))]:
        if best.exists():
            facts["error rate" if best.parents[1] == path else best.parents[1].name] = " ".join(read_lines(best))
    if (path / "work" / "identity").exists():
        facts["iterations kept"] = len(list(path.glob("work/*.checkpoint")))
    if not facts:
        raise InputError(f"{path}: holds no model, data, alignments or lattices")
    return facts
