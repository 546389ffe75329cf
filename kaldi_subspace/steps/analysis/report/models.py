"""Each model's size, and the figure that fits its family."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_subspace.analysis import figures
from kaldi_subspace.analysis.figures import Spread
from kaldi_subspace.analysis.page import Card, Figure, Section, Table
from kaldi_subspace.models.bshmm.model import Bshmm
from kaldi_subspace.models.gmm import Gmm
from kaldi_subspace.models.mfa.model import Mfa
from kaldi_subspace.models.plda.model import Plda, TiedPlda
from kaldi_subspace.models.sgmm.model import Sgmm
from kaldi_subspace.steps.alignments import read_transitions
from kaldi_subspace.steps.analysis.report.directories import Found
from kaldi_subspace.steps.info import Facts, describe, describe_model, read_mixing
from kaldi_subspace.steps.model_files import FAMILIES, first_token, load_model

_IN_COLUMNS = ("family", "pdfs", "feature dimension", "parameters")
_LEFT_OUT = ("phones", "transition-ids", "mixing weight", "weight-projection mixing")
_KALDI_NETWORKS = {"<Nnet3>": "Kaldi nnet3", "<Nnet>": "Kaldi nnet2"}


def sections(found: Found) -> tuple[Section, Section]:
    """The sizes, and the insides. One model is in memory at a time."""
    facts, cards = {}, []
    for name, path in found.models.items():
        with found.reading():
            facts[name], figure = _examine(path)
            if figure:
                cards.append(Card(name, facts[name]["family"], [figure], narrow=True))
    blocks: list = []
    if sized := {name: int(own["parameters"]) for name, own in facts.items() if "parameters" in own}:
        blocks.append(figures.parameter_counts(list(sized), list(sized.values())))
    rows = [
        [name, str(own["family"]), _details(own), *(_shown(own.get(key, "")) for key in _IN_COLUMNS[1:])]
        for name, own in facts.items()
    ]
    blocks.append(Table(["model", "family", "make-up", *_IN_COLUMNS[1:]], rows, text_columns=3))
    return (
        Section("Parameters", "The size of each acoustic model.", [Card("", "", blocks)] if facts else []),
        Section("Inside the models", "Where training spent each model's parameters.", cards),
    )


def _shown(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:,}" if isinstance(value, int | np.integer) else str(value)


def _details(facts: Facts) -> str:
    kept = (key for key in facts if key not in _IN_COLUMNS and not key.startswith(_LEFT_OUT) and facts[key])
    return "; ".join(f"{key} {_shown(facts[key])}" for key in kept)


def _examine(directory: Path) -> tuple[Facts, Figure | None]:
    path = directory / "final.mdl"
    token = first_token(path) if path.exists() else None
    if token in FAMILIES and not (directory / "final.nnet").exists():
        model = load_model(path)
        return describe_model(model, path), _figure(getattr(model, "density", None), directory)
    if not path.exists() and (directory / "final.ubm").exists():
        return describe(str(directory / "final.ubm")), None
    facts: Facts = {"pdfs": read_transitions(path).num_pdfs} if path.exists() else {}
    if (directory / "final.nnet").exists():
        return facts | {"family": "Kaldi nnet1"} | _nnet1_size(directory), None
    if token in _KALDI_NETWORKS or (directory / "final.raw").exists():
        return facts | {"family": _KALDI_NETWORKS.get(token or "", "Kaldi nnet3")} | _nnet3_size(directory), None
    return facts | {"family": f"unknown ({token})" if token else "transitions alone"}, None


def _nnet1_size(directory: Path) -> Facts:
    """From the prototype, where that has only affine layers with parameters, and no pre-trained stack lies under it."""
    proto = directory / "nnet.proto"
    if not proto.is_file() or any(directory.glob("nnet_dbn*.init")):
        return {}
    layers = re.findall(r"^<(\w+)> <InputDim> (\d+) <OutputDim> (\d+)", proto.read_text(errors="replace"), re.MULTILINE)
    if not layers or {kind for kind, *_ in layers} - {"AffineTransform", "Sigmoid", "Tanh", "Softmax", "Dropout"}:
        return {}
    return {"parameters": sum((int(ins) + 1) * int(outs) for kind, ins, outs in layers if kind == "AffineTransform")}


def _nnet3_size(directory: Path) -> Facts:
    """As the last of training's progress logs states it."""
    for path in sorted(directory.glob("log/progress.*.log"), key=lambda log: (len(log.name), log.name), reverse=True):
        if stated := re.search(r"num-parameters: (\d+)", path.read_text(errors="replace")):
            return {"parameters": int(stated[1])}
    return {}


def _figure(density: object, directory: Path) -> Figure | None:
    if isinstance(density, Sgmm) and (directory / "mixing_weights").exists():
        mixing = read_mixing(directory / "mixing_weights")
        return figures.source_weights(mixing.sources, mixing.weights)
    spreads = [spread for spread in _spreads(density) if len(spread.values)]
    return figures.histograms(spreads) if spreads else None


def _spreads(density: object) -> list[Spread]:
    match density:
        case Mfa():
            return [
                Spread("local dimension", "components", density.local_dims),
                Spread("components per state", "states", np.diff(density.pairs.offsets)),
            ]
        case Bshmm():
            precisions = Spread("precision of a basis vector's weight", "basis vectors", density.bases.precisions, True)
            sizes = Spread("basis vectors per Gaussian", "Gaussians", density.bases.sizes)
            return [precisions, sizes] if np.ptp(sizes.values) else [precisions]
        case Sgmm() | TiedPlda():
            return [Spread("substates per group of pdfs", "groups", np.diff(density.substates.group_offsets))]
        case Plda():
            return [Spread("components with a variable, per state", "states", np.diff(density.pairs.offsets))]
        case Gmm():
            return [Spread("Gaussians per state", "states", np.diff(density.offsets))]
    return []
