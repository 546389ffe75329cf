"""Context-independent HMMs: their transition model and tree, and their training and decoding graphs."""

from collections.abc import Sequence

import kaldifst
import numpy as np

from kaldi_subspace.hmm.topology import NO_PDF, HmmState, Topology
from kaldi_subspace.hmm.transitions import TransitionModel

_MIN_COUNT = 5  # frames that a state needs for new transition probabilities
_MIN_PROBABILITY = 0.01


def monophone_transitions(silence_phones: Sequence[int], speech_phones: Sequence[int]) -> TransitionModel:
    """The HMMs of Kaldi's recipes: three states in a row for speech, and five with an ergodic middle for silence."""

    def state(number: int, targets: Sequence[int] = ()) -> HmmState:
        arcs = [(target, 1 / len(targets)) for target in targets] or [(number, 0.75), (number + 1, 0.25)]
        return HmmState(number, number, tuple(arcs))

    end = HmmState(NO_PDF, NO_PDF, ())
    speech = (state(0), state(1), state(2), end)
    silence = (state(0, range(4)), *(state(number, range(1, 5)) for number in (1, 2, 3)), state(4), end)
    topology = Topology((speech, silence), dict.fromkeys(speech_phones, 0) | dict.fromkeys(silence_phones, 1))
    states = [(phone, n) for phone in sorted(topology.entry_of) for n in range(len(topology.states_of(phone)) - 1)]
    return TransitionModel(topology, [(phone, number, pdf, pdf) for pdf, (phone, number) in enumerate(states)])


def pdfs_by_phone(transitions: TransitionModel) -> dict[int, list[int]]:
    pdfs: dict[int, list[int]] = {}
    for phone, _, pdf, _ in transitions.tuples.tolist():
        pdfs.setdefault(phone, []).append(pdf)
    return pdfs


def tree_text(transitions: TransitionModel) -> list[str]:
    """Kaldi's `tree`: a table by phone, of tables by state. Phones are numbered from 1 with no gaps."""
    tables = [
        f"TE -1 {len(pdfs)} ( {' '.join(f'CE {pdf}' for pdf in pdfs)} )" for pdfs in pdfs_by_phone(transitions).values()
    ]
    return [f"ContextDependency 1 0 ToPdf TE 0 {len(tables) + 1} ( NULL", *tables, ") EndContextDependency "]


def update_transitions(transitions: TransitionModel, counts: np.ndarray) -> TransitionModel:
    """From the frames of each transition-id, [transition-ids + 1]."""
    states, counts = transitions.tuple_of[1:], counts[1:]
    totals = np.bincount(states, counts)[states]
    probabilities = np.maximum(counts / np.maximum(totals, 1), _MIN_PROBABILITY)
    probabilities /= np.bincount(states, probabilities)[states]
    log_probs = transitions.log_probs.copy()
    log_probs[1:] = np.where(totals >= _MIN_COUNT, np.log(probabilities), log_probs[1:])
    return TransitionModel(transitions.topology, transitions.tuples, log_probs)


def hmm_transducer(
    transitions: TransitionModel, costs: np.ndarray | None = None, disambiguators: Sequence[int] = ()
) -> kaldifst.StdVectorFst:
    """H, from transition-ids to phones, with `costs` by transition-id. It gives the disambiguators for no input.

    As in Kaldi's "reordered" graphs, a state's self-loops follow the move out of it. So H has a state for each move,
    numbered by its transition-id, and state 0 lies between phones.
    """
    weights = np.zeros(len(transitions.pdf_of)) if costs is None else costs
    loops = np.flatnonzero(transitions.is_self_loop)
    loop_of = dict(zip(transitions.tuple_of[loops], loops, strict=True))
    moves = np.flatnonzero(~transitions.is_self_loop)[1:]
    lines = [f"0 {m} {m} {transitions.phone_of[m]} {weights[m]}" for m in moves[transitions.is_phone_start[moves]]]
    lines += [f"0 0 0 {symbol}" for symbol in disambiguators]
    for move in moves:
        loop = loop_of[transitions.tuple_of[move]]
        lines.append(f"{move} {move} {loop} 0 {weights[loop]}")
        if transitions.is_phone_end[move]:
            lines.append(f"{move} 0 0 0")
        else:
            lines += [f"{move} {m} {m} 0 {weights[m]}" for m in moves[transitions.may_follow(move, moves)]]
    fst = kaldifst.compile("\n".join([*lines, "0"]))
    kaldifst.arcsort(fst, "olabel")
    return fst


def training_graph(
    hmms: kaldifst.StdVectorFst, lexicon: kaldifst.StdVectorFst, words: Sequence[int]
) -> kaldifst.StdVectorFst:
    """H o L o the words. `hmms` has no costs, since the aligner adds those of its model."""
    phones = kaldifst.compose(lexicon, kaldifst.make_linear_acceptor(words))
    kaldifst.arcsort(phones, "ilabel")
    return kaldifst.compose(hmms, phones)


def decoding_graph(
    transitions: TransitionModel,
    lexicon: kaldifst.StdVectorFst,
    grammar: kaldifst.StdVectorFst,
    disambiguators: Sequence[int],
) -> kaldifst.StdVectorFst:
    """H o min(det(L_disambig o G)), at the scales of `utils/mkgraph.sh`. Monophones need no C."""
    phones = kaldifst.compose(lexicon, grammar)
    kaldifst.determinize_star(phones, use_log=True)
    kaldifst.minimize_encoded(phones)
    kaldifst.arcsort(phones, "ilabel")
    return kaldifst.compose(hmm_transducer(transitions, transitions.scaled_costs(), disambiguators), phones)
