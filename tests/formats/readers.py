"""What the package makes of each stored file, as a flat list of numbers and words."""

import tempfile
from fnmatch import fnmatch
from pathlib import Path

import numpy as np

from kaldi_subspace import load_model, read_table
from kaldi_subspace.io.tokens import read_tokens
from kaldi_subspace.models.ubm.model import FullGmm
from kaldi_subspace.steps import install_steps
from kaldi_subspace.steps.analysis.files import read_analysis
from kaldi_subspace.steps.exemplar.dictionary_files import load_dictionaries
from kaldi_subspace.steps.exemplar.posteriorgrams import _read_network
from kaldi_subspace.steps.info import read_mixing
from kaldi_subspace.steps.tables.convert import npz_to_ark
from kaldi_subspace.steps.targets.subspace_files import SubspaceFile
from kaldi_subspace.steps.training.sgmm_sources import _read_start
from tests.io.samples import SAMPLES, parts

STORED = Path(__file__).parent / "stored"
EXPECTED = Path(__file__).parent / "expected.json"


def _model(path):
    model = load_model(path)
    feats = np.cos(np.arange(6 * model.dim, dtype=np.float32)).reshape(6, -1)
    density = getattr(model, "density", None)
    if speaker_dim := getattr(density, "speaker_dim", 0):
        yield type(model)(model.transitions, density.for_speaker(np.ones(speaker_dim))).loglikes(feats)
    yield from (model.loglikes(feats), model.transitions.log_probs)


def _ubm(path):
    with read_tokens(path) as reader:
        ubm = FullGmm.read(reader)
    return ubm.weights, ubm.means, ubm.precisions


def _mixing(path):
    mixing = read_mixing(path)
    return *mixing.sources, mixing.method, mixing.map_tau, mixing.weights, mixing.projection_weights


def _subspaces(path):
    with SubspaceFile(path) as file:
        options = file.options
        yield from (file.num_pdfs, *(file.features or ()), options.method, options.temperature, options.lambda_)
        for pdf, own in file.items():
            yield from (pdf, own.mean, own.components) if options.method == "pca" else (pdf, own.atoms.toarray())


def _dictionaries(path):
    vocabulary, origin = load_dictionaries(path)
    yield from (*origin, vocabulary.options.context, vocabulary.options.lambda_, vocabulary.pause.atoms)
    for name, word in vocabulary.words.items():
        yield from (name, *word.exemplars, *word.exemplars.values(), word.dictionary.atoms, word.dictionary.places)


def _analysis(path):
    analysis = read_analysis(path.parent)
    ranks, excerpt = analysis.ranks, analysis.excerpt
    yield from (analysis.model, analysis.data, analysis.reference, analysis.frames, analysis.state_entropy)
    yield from (ranks.senones, ranks.frames, *ranks.forms, *ranks.forms.values())
    yield from (excerpt.utterance, excerpt.pdfs, excerpt.aligned, *excerpt.forms.values())
    for form, own in analysis.information.items():
        yield from (form, own.values, own.left_out, own.accuracy)


def _table(path):
    with tempfile.TemporaryDirectory() as folder:
        is_folder = path.suffix != ".npz"
        npz_to_ark(path.parent if is_folder else path, f"ark:{folder}/ark")
        for key, value in read_table(
            f"ark:{folder}/ark", None if is_folder else SAMPLES[path.stem.partition("_")[2]][0]
        ):
            yield from (key, *parts(value))


# The first pattern that a stored file's name matches gives its reader.
_READERS = {
    "*.mdl": _model,
    "final.ubm": _ubm,
    "mixing_weights": _mixing,
    "subspace_start": lambda path: [_read_start(path.parent)],
    "subspaces_*.npz": _subspaces,
    "dictionaries_*": _dictionaries,
    "posteriors.json": lambda path: [_read_network(path)],
    "analysis.json": _analysis,
    "table_*.npz": _table,
    "*/kaldi_keys.json": _table,
    "installed": lambda path: sorted(install_steps._read_record(path).items()),
}


def stored_names():
    """All but the arrays that a folder's index lists."""
    paths = (path for path in STORED.rglob("*") if path.is_file() and path.suffix != ".npy")
    return sorted(path.relative_to(STORED).as_posix() for path in paths)


def contents(name, folder=STORED):
    reader = next(reader for pattern, reader in _READERS.items() if fnmatch(name, pattern))
    return [value for part in reader(folder / name) for value in np.ravel(part).tolist()]
