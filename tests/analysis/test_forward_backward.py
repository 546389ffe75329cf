import numpy as np
import pytest
from scipy.special import logsumexp

from kaldi_subspace.analysis.forward_backward import GraphPaths, PhoneLoop
from kaldi_subspace.analysis.options import ForwardBackwardOptions
from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.topology import NO_PDF, HmmState, Topology
from kaldi_subspace.hmm.transitions import TransitionModel
from tests.hmm.toy import phone_loop, toy_transitions

EXIT = HmmState(NO_PDF, NO_PDF, ())


def tangled_transitions():
    """Phone 1 has two pdfs for each state. Phone 3 can skip a state, and return to its first. Pdf 0 serves both."""
    plain = (HmmState(0, 0, ((0, 0.6), (1, 0.4))), HmmState(1, 1, ((1, 0.3), (2, 0.7))), EXIT)
    arcs = [((0, 0.5), (1, 0.3), (2, 0.2)), ((0, 0.2), (1, 0.5), (2, 0.3)), ((2, 0.75), (3, 0.25))]
    tangled = (*(HmmState(state, state, own) for state, own in enumerate(arcs)), EXIT)
    states = [(1, 0, 0), (1, 0, 1), (1, 1, 2), (1, 1, 3), (3, 0, 4), (3, 1, 0), (3, 2, 5)]
    return TransitionModel(Topology((plain, tangled), {1: 0, 3: 1}), [(*state, state[2]) for state in states])


def textbook(transitions, scores):
    """Rabiner's recursions in the log domain, on the full matrix between transition-states."""
    phone, state, pdf, _ = transitions.tuples.T
    share = 1 / np.array([np.sum((phone == p) & (state == s)) for p, s in zip(phone, state, strict=True)])
    start = share * (state == 0) / len(set(phone))
    matrix, end = np.zeros((len(pdf), len(pdf))), np.zeros(len(pdf))
    for i in range(len(pdf)):
        states = transitions.topology.states_of(phone[i])
        for target, probability in states[state[i]].arcs:
            if target == state[i]:
                matrix[i, i] += probability
            elif target == len(states) - 1:
                matrix[i] += probability * start
                end[i] += probability
            else:
                matrix[i] += probability * share * (phone == phone[i]) * (state == target)
    with np.errstate(divide="ignore"):
        matrix, alpha, beta = np.log(matrix), [np.log(start) + scores[0, pdf]], [np.log(end)]
    for ahead, behind in zip(scores[1:], scores[:0:-1], strict=True):
        alpha.append(logsumexp(alpha[-1][:, None] + matrix, axis=0) + ahead[pdf])
        beta.append(logsumexp(matrix + behind[pdf] + beta[-1], axis=1))
    gamma = np.array(alpha) + beta[::-1]
    return np.exp(gamma - logsumexp(gamma, axis=1, keepdims=True)) @ np.eye(transitions.num_pdfs)[pdf]


@pytest.mark.parametrize(("frames", "spread", "acwt"), [(2, 1, 1), (30, 2, 1), (30, 10, 0.1), (300, 20, 1)])
def test_the_loop_gives_the_textbooks_posteriors(frames, spread, acwt):
    transitions = tangled_transitions()
    loglikes = np.random.default_rng(frames).normal(-80, spread, (frames, 6))
    posteriors, complete = PhoneLoop(transitions, acwt).posteriors(loglikes)
    assert complete
    np.testing.assert_allclose(posteriors, textbook(transitions, acwt * loglikes), atol=1e-5)


def test_a_chain_phone_has_its_forward_pdf_first():
    topology = Topology(((HmmState(0, 1, ((0, 0.5), (1, 0.5))), EXIT),), {1: 0})
    posteriors, _ = PhoneLoop(TransitionModel(topology, [(1, 0, 0, 1)])).posteriors(np.log([[1, 9], [1, 3]]))
    np.testing.assert_allclose(posteriors, [[1, 0], [0.25, 0.75]], atol=1e-6)


def test_extreme_scores_and_too_few_frames_still_give_distributions():
    loop = PhoneLoop(toy_transitions(3, 5))
    for frames in (1, 4, 500):
        posteriors, complete = loop.posteriors(np.random.default_rng(0).normal(0, 1e6, (frames, 15)))
        np.testing.assert_allclose(posteriors.sum(axis=1), 1, atol=1e-5)
        assert frames >= 5 or not complete


def test_a_graphs_costs_are_ignored():
    transitions, loglikes = toy_transitions(), np.random.default_rng(0).normal(0, 2, (25, 8)).astype(np.float32)
    options = ForwardBackwardOptions(beam=500, lattice_beam=500)
    posteriors, complete = GraphPaths(transitions, phone_loop(word_cost=30), "graph", options).posteriors(loglikes)
    loop = PhoneLoop(transitions)
    loop._moves["enter"][loop._moves["source"] == 0] *= 4  # in the graph, the choice of a phone costs nothing
    assert complete
    np.testing.assert_allclose(posteriors, loop.posteriors(loglikes)[0], atol=1e-4)


def test_an_inner_state_that_emits_nothing_is_refused():
    entry = (HmmState(NO_PDF, NO_PDF, ((1, 1.0),)), HmmState(0, 0, ((1, 0.5), (2, 0.5))), EXIT)
    with pytest.raises(InputError, match="give --graph"):
        PhoneLoop(TransitionModel(Topology((entry,), {1: 0}), [(1, 1, 0, 0)]))
