import numpy as np
import pytest
import torch
from scipy.special import log_softmax

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.tokens import write_tokens
from kaldi_subspace.nnet.model import NnetModel
from kaldi_subspace.nnet.networks import Network
from kaldi_subspace.nnet.options import NETWORK_TYPES, NetworkOptions
from kaldi_subspace.steps.model_files import load_model, save_model
from tests.hmm.toy import toy_transitions

DIM, PDFS = 3, 8
COUNTS = np.array([40.0, 30, 10, 10, 5, 4, 1, 0])


def make_model(kind, **shape):
    torch.manual_seed(0)
    network = Network(NetworkOptions(kind, num_layers=3, hidden_dim=9, **shape), DIM, PDFS, dropout=0.5)
    network.start_from(np.array([1.0, 0, -1]), np.array([2.0, 1, 0]), np.zeros(PDFS))
    return NnetModel(toy_transitions(), network, COUNTS)


def features(frames):
    return np.random.default_rng(frames).normal(size=(frames, DIM)).astype(np.float32)


@pytest.mark.parametrize(("kind", "offsets"), [("dnn", [[0], [0]]), ("tdnn", [[-1, 0, 1], [-2, 0, 2]])])
@pytest.mark.parametrize("frames", [1, 7, 2050])
def test_posteriors_follow_the_formula_across_blocks_and_edges(kind, offsets, frames):
    model, feats = make_model(kind, splice=2), features(frames)
    weights = {name: value.double().numpy() for name, value in model.network.state_dict().items()}
    times = np.arange(-10, frames + 10)
    values = (feats[np.clip(times, 0, frames - 1)] - [1, 0, -1]) / [2, 1, 1]
    for layer, taps in enumerate([[-2, -1, 0, 1, 2], *offsets]):
        spliced = np.hstack([np.roll(values, -tap, axis=0) for tap in taps])
        values = spliced @ weights[f"hidden.{layer}.affine.weight"].T + weights[f"hidden.{layer}.affine.bias"]
        values = np.maximum(values, 0)
        values = (values - values.mean(1, keepdims=True)) / np.sqrt(values.var(1, keepdims=True) + 1e-5)
    expected = log_softmax(values @ weights["output.weight"].T, axis=1)[10:-10]
    np.testing.assert_allclose(model.log_posteriors(feats), expected, atol=1e-4)


@pytest.mark.parametrize(("kind", "first", "last"), [("lstm", 11, 18), ("blstm", 11, 23)])
def test_a_recurrent_frame_hears_its_chunk_and_context_only(kind, first, last):
    model, feats = make_model(kind, splice=1, chunk_width=5, chunk_context=3), features(33)
    before = model.log_posteriors(feats)[17]  # in the chunk 15 ... 19
    heard = []
    for frame in range(len(feats)):
        changed = feats.copy()
        changed[frame] += 5
        if not np.array_equal(model.log_posteriors(changed)[17], before):
            heard.append(frame)
    assert heard == list(range(first, last + 1))


def test_loglikes_divide_by_the_priors_but_do_not_favour_an_unseen_pdf():
    model, feats = make_model("dnn"), features(5)
    priors = np.append((COUNTS[:-1] + 0.5) / 104, 1 / PDFS)
    np.testing.assert_allclose(model.loglikes(feats), model.log_posteriors(feats) - np.log(priors), atol=1e-5)


@pytest.mark.parametrize("kind", NETWORK_TYPES)
def test_a_stored_network_scores_the_same(kind, tmp_path):
    model, feats = make_model(kind), features(1100)
    save_model(model, tmp_path / "final.mdl")
    loaded = load_model(tmp_path)
    assert loaded.describe() == model.describe()
    assert loaded.loglikes(feats).dtype == np.float32
    np.testing.assert_allclose(loaded.loglikes(feats), model.loglikes(feats), atol=1e-6)
    assert loaded.loglikes(features(0)).shape == loaded.log_posteriors(features(0)).shape == (0, PDFS)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("<Version> 1", "<Version> 3", "version 3"),
        ("<HiddenDim> 9", "<HiddenDim> 90000", r"shape \(9, 33\).*\(90000, 33\)"),
        ("<Type> dnn", "<Type> cnn", "damaged.*cnn"),
        ("</TorchNnet>", "", "final.mdl"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(old, new, cause, tmp_path):
    model, path = make_model("dnn"), tmp_path / "final.mdl"
    with write_tokens(path, binary=False) as writer:
        model.transitions.write(writer)
        model.write(writer)
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(InputError, match=cause):
        load_model(path)


def test_features_of_another_dimension_are_refused():
    with pytest.raises(InputError, match="dimension 4.*3"):
        make_model("dnn").loglikes(np.zeros((2, 4)))
