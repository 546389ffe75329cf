import numpy as np
import pytest
import torch
from scipy.sparse import csr_array
from scipy.special import log_softmax

from kaldi_subspace.errors import InputError
from kaldi_subspace.nnet.batches import FrameBatches
from kaldi_subspace.nnet.model import NnetModel
from kaldi_subspace.nnet.networks import Network
from kaldi_subspace.nnet.objectives import Loss, cross_entropy
from kaldi_subspace.nnet.options import NETWORK_TYPES, NetworkOptions, TrainingOptions
from kaldi_subspace.nnet.training import Trainer
from tests.hmm.toy import toy_transitions

PDFS = 8


def make_network(kind="dnn", **shape):
    torch.manual_seed(0)
    return Network(NetworkOptions(kind, num_layers=2, hidden_dim=16, **shape), 2, PDFS)


def batches_of(utterances, network, batch_size=32, buffer_frames=10**6):
    lengths = {key: len(feats) for key, (feats, _) in utterances.items()}
    return FrameBatches(lengths, utterances.__getitem__, network, batch_size, buffer_frames)


def random_utterances(lengths):
    rng = np.random.default_rng(0)
    return {
        f"u{i}": (rng.normal(size=(n, 2)).astype("f4"), csr_array(rng.dirichlet(np.ones(PDFS), n).astype("f4")))
        for i, n in enumerate(lengths)
    }


@pytest.mark.parametrize("kind", NETWORK_TYPES)
@pytest.mark.parametrize("buffer_frames", [1, 60, 10**6])
def test_an_epoch_gives_every_frame_once_with_the_context_that_decoding_gives(kind, buffer_frames):
    network, utterances = make_network(kind), random_utterances([1, 50, 32, 7, 65])
    model = NnetModel(toy_transitions(), network, np.ones(PDFS))
    pairs = [(model.log_posteriors(feats), targets.toarray()) for feats, targets in utterances.values()]
    epoch = batches_of(utterances, network, buffer_frames=buffer_frames).epoch(np.random.default_rng(0))
    losses = [cross_entropy(network, batch) for batch in epoch]
    assert sum(loss.num_frames for loss in losses) == 155
    assert sum(loss.total.item() for loss in losses) == pytest.approx(-sum((a * b).sum() for a, b in pairs), rel=1e-5)
    accuracy = sum(targets[np.arange(len(logs)), logs.argmax(1)].sum() for logs, targets in pairs)
    assert sum(loss.figures["accuracy"] for loss in losses) == pytest.approx(accuracy, rel=1e-5)


def test_only_a_buffer_of_utterances_is_loaded_at_a_time():
    utterances, loaded = random_utterances([20] * 10), []

    def load(key):
        loaded.append(key)
        return utterances[key]

    batches = FrameBatches(dict.fromkeys(utterances, 20), load, make_network(), 8, buffer_frames=40)
    next(batches.epoch(np.random.default_rng(0)))
    assert len(loaded) == 2


@pytest.mark.parametrize("bfloat16", [False, True])
def test_a_student_recovers_planted_soft_targets(bfloat16):
    rng = np.random.default_rng(0)
    feats = rng.normal(size=(2000, 2)).astype("f4")
    planted = np.exp(log_softmax(feats @ rng.normal(size=(2, PDFS)), axis=1)).astype("f4")
    network = make_network(splice=0)
    trainer = Trainer(network, cross_entropy, TrainingOptions(5, 0.02, weight_decay=0, bfloat16=bfloat16))
    for _ in range(5):
        trainer.run_epoch(batches_of({"u": (feats, csr_array(planted))}, network), None)
    learnt = np.exp(NnetModel(toy_transitions(), network, np.ones(PDFS)).log_posteriors(feats))
    assert np.abs(learnt - planted).sum(axis=1).mean() < 0.05


def test_another_objective_trains_and_its_best_held_out_epoch_is_kept():
    accuracies = iter([0.2, 0.9, 0.5])

    def shrink_outputs(network, batch):
        figures = {} if network.training else {"accuracy": next(accuracies) * batch.num_frames}
        return Loss(network(batch.chunks).square().sum(), batch.num_frames, figures)

    network = make_network()
    batches = batches_of(random_utterances([30]), network)
    trainer, biases = Trainer(network, shrink_outputs, TrainingOptions(3)), []
    for _ in range(3):
        trainer.run_epoch(batches, batches)
        biases.append(network.output.bias.tolist())
    trainer.keep_best()
    assert trainer.history[2]["loss"] < trainer.history[0]["loss"]
    assert trainer.best_epoch == 2
    assert network.output.bias.tolist() == biases[1] != biases[2]


def test_divergence_is_reported():
    network = make_network()
    trainer = Trainer(network, cross_entropy, TrainingOptions(learning_rate=1e30))
    with pytest.raises(InputError, match="diverged.*--learning-rate"):
        trainer.run_epoch(batches_of(random_utterances([200]), network), None)
