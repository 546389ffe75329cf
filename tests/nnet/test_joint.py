import numpy as np
import pytest
import torch
from scipy.sparse import csr_array

from kaldi_subspace.features.transforms import splice
from kaldi_subspace.nnet.batches import FrameBatches
from kaldi_subspace.nnet.model import NnetModel
from kaldi_subspace.nnet.networks import Network
from kaldi_subspace.nnet.objectives import JointObjective
from kaldi_subspace.nnet.options import NETWORK_TYPES, NetworkOptions
from kaldi_subspace.steps.model_files import load_model, save_model
from tests.hmm.toy import toy_transitions

DIM, PDFS, FRAMES = 3, 8, 37


def make_model(kind, front_end_layers=2):
    torch.manual_seed(0)
    shape = NetworkOptions(kind, num_layers=2, hidden_dim=10, splice=2, front_end_layers=front_end_layers)
    return NnetModel(toy_transitions(), Network(shape, DIM, PDFS), np.ones(PDFS))


@pytest.mark.parametrize("kind", NETWORK_TYPES)
def test_the_loss_is_equation_6_1(kind):
    rng, model = np.random.default_rng(0), make_model(kind)
    distant, clean = rng.normal(size=(2, FRAMES, DIM)).astype(np.float32)
    targets = rng.dirichlet(np.ones(PDFS), FRAMES).astype(np.float32)
    mean, deviation = np.array([1.0, 0, -1]), np.array([2.0, 1, 0.5])

    weights = {name: value.double().numpy() for name, value in model.network.front_end.state_dict().items()}
    values = splice(distant, 2, 2)
    for layer in ("hidden.0", "hidden.1"):
        values = np.maximum(values @ weights[f"{layer}.affine.weight"].T + weights[f"{layer}.affine.bias"], 0)
        values = (values - values.mean(1, keepdims=True)) / np.sqrt(values.var(1, keepdims=True) + 1e-5)
    enhanced = values @ weights["output.weight"].T + weights["output.bias"]
    error = ((enhanced - splice((clean - mean) / deviation, 2, 2)) ** 2).mean(axis=1).sum()
    entropy = -(targets * model.log_posteriors(distant)).sum()

    example = np.hstack([distant, clean]), csr_array(targets)
    (batch,) = FrameBatches({"u": FRAMES}, lambda _: example, model.network, 512, 1000).epoch(rng)
    objective = JointObjective(model.network, mean, deviation, alpha=0.25)
    assert objective(model.network, batch).total.item() == pytest.approx(error + 0.25 * entropy, rel=1e-5)
    assert objective.squared_error(model.network, batch).total.item() == pytest.approx(error, rel=1e-5)


@pytest.mark.parametrize("layers", [0, 1])
def test_a_front_end_is_stored_only_where_there_is_one(layers, tmp_path):
    model, path = make_model("tdnn", layers), tmp_path / "final.mdl"
    save_model(model, path)
    feats = np.random.default_rng(0).normal(size=(FRAMES, DIM)).astype(np.float32)
    np.testing.assert_array_equal(load_model(path).loglikes(feats), model.loglikes(feats))
    assert (b"<FrontEndLayers>" in path.read_bytes()) == bool(layers)
