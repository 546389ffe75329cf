"""`final.mdl` and the directory around it."""

import shutil
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import FeaturePipeline, transform_files
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.atomic import atomic_write, check_not_an_input
from kaldi_subspace.io.tables import read_table
from kaldi_subspace.io.tokens import TokenReader, read_tokens, write_tokens
from kaldi_subspace.models.base import AcousticModel, Density, MixtureModel
from kaldi_subspace.steps.running.exchange import resolve

# The first token after the transition model, and the class that reads on from it.
FAMILIES = {
    "<DIMENSION>": "models.gmm:Gmm",
    "<MFA>": "models.mfa.model:Mfa",
    "<SGMM>": "models.sgmm.model:Sgmm",
    "<PLDA>": "models.plda.model:Plda",
    "<TiedPLDA>": "models.plda.model:TiedPlda",
    "<BSHMM>": "models.bshmm.model:Bshmm",
    "<TorchNnet>": "nnet.model:NnetModel",
    "<Combination>": "steps.combining.model:Combination",
}
FAMILY_FILES = ("subspace_start", "mixing_weights")
_JOB_FILES = ("trans.*", "raw_trans.*", "ali.*.gz", "vecs.*", "gselect.*.gz", "fsts.*.gz", "num_jobs")


def load_model(path: Path | str) -> AcousticModel:
    """Read a model of any family, from its file or from the directory that holds `final.mdl`.

    `model.loglikes(feats)` turns [frames, model.dim] features into [frames, model.num_pdfs] log-likelihoods.
    """
    if Path(path).is_dir():
        path = Path(path) / "final.mdl"
    with read_tokens(path) as reader:
        return read_body(reader, TransitionModel.read(reader))


def read_body(reader: TokenReader, transitions: TransitionModel) -> AcousticModel:
    """The model that follows a transition model."""
    token = reader.peek_token()
    if token not in FAMILIES:
        found = "nothing" if token is None else f"{token}, which is no model that this version reads,"
        raise reader.error(f"{found} follows the transition model")
    family = resolve(f"kaldi_subspace.{FAMILIES[token]}")
    if issubclass(family, Density):
        model: AcousticModel = MixtureModel(transitions, family.read(reader))
    else:
        model = family.read(reader, transitions)
    if model.num_pdfs != transitions.num_pdfs:
        raise reader.error(f"the model has {model.num_pdfs} pdfs, but its transitions have {transitions.num_pdfs}")
    return model


def first_token(path: Path) -> str | None:
    """What follows the transition model: the key of `FAMILIES`, or another program's model."""
    with read_tokens(path) as reader:
        TransitionModel.read(reader)
        return reader.peek_token()


def load_density(path: Path) -> Density:
    """The Gaussian parameters of the model at `path`."""
    model = load_model(path)
    if not isinstance(model, MixtureModel):
        raise InputError(f"{path}: is not a Gaussian mixture model")
    return model.density


def read_speaker_vectors(directory: Path, dim: int) -> dict[str, np.ndarray]:
    """Those of `vecs.JOB`, if there are any."""
    vectors = {}
    for path in transform_files(directory, "vecs"):
        for speaker, vector in read_table(path, "vector"):
            if len(vector) != dim:
                raise InputError(f"{path}: {speaker} has dimension {len(vector)}, but the model has {dim}")
            if not np.isfinite(vector).all():
                raise InputError(f"{path}: {speaker} has a NaN or an infinity")
            vectors[speaker] = vector
    return vectors


def save_model(model: AcousticModel, path: Path) -> None:
    with write_tokens(Path(path)) as writer:
        model.transitions.write(writer)
        model.write(writer)


def copy_file(source: Path, target: Path) -> None:
    with source.open("rb") as reader, atomic_write(target) as writer:
        shutil.copyfileobj(reader, writer)


def clear_model_dir(directory: Path) -> None:
    """Remove `final.mdl`, and then what would mislead beside another model."""
    (directory / "final.mdl").unlink(missing_ok=True)
    _remove_companions(directory)


def _remove_companions(directory: Path) -> None:
    for pattern in (*_JOB_FILES, "final.alimdl", *FAMILY_FILES):
        for stale in directory.glob(pattern):
            stale.unlink()
    for member in directory.glob("member.[0-9]*"):
        shutil.rmtree(member)


def start_model_dir(exp_dir: Path, source_dir: Path, pipeline: FeaturePipeline) -> None:
    """Give `exp_dir` all but `final.mdl`: the tree, phones, pipeline, and the training alignments and transforms.

    As in Kaldi, the transforms mark the model as speaker-adapted, and the directory can serve as an alignment one.
    """
    check_not_an_input(exp_dir, [source_dir])
    exp_dir.mkdir(parents=True, exist_ok=True)
    _remove_companions(exp_dir)
    files = [source_dir / name for name in ("tree", "phones.txt", "num_jobs")]
    files += source_dir.glob("ali.*.gz")
    files += transform_files(source_dir, pipeline.transforms) if pipeline.transforms else []
    for path in files:
        if path.exists():
            copy_file(path, exp_dir / path.name)
    pipeline.write(exp_dir)
