"""Small models, graphs and lattices, and slow, obvious versions of what the package computes on them."""

import struct

import numpy as np

from kaldi_subspace.hmm.topology import NO_PDF, HmmState, Topology
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.fst import Fst
from kaldi_subspace.io.lattice import Lattice


def toy_transitions(num_phones=4, num_states=2):
    """Left-to-right phones with a pdf for each state. Pdf p loops by transition-id 2p + 1, and leaves by 2p + 2."""
    entry = [HmmState(state, state, ((state, 0.75), (state + 1, 0.25))) for state in range(num_states)]
    topology = Topology(((*entry, HmmState(NO_PDF, NO_PDF, ())),), dict.fromkeys(range(1, num_phones + 1), 0))
    pdfs = range(num_phones * num_states)
    return TransitionModel(topology, [(pdf // num_states + 1, pdf % num_states, pdf, pdf) for pdf in pdfs])


def make_fst(arcs, finals, start=0):
    """From (source, target, ilabel, olabel, cost) and {state: cost}."""
    source, target, ilabel, olabel, cost = np.array(sorted(arcs), float).reshape(-1, 5).T
    num_states = int(max(start, *source, *target, *finals)) + 1
    final_cost = np.array([finals.get(state, np.inf) for state in range(num_states)], np.float32)
    offsets = np.searchsorted(source, np.arange(num_states + 1))
    ilabel, olabel, target = (column.astype(np.int32) for column in (ilabel, olabel, target))
    return Fst(start, offsets, ilabel, olabel, cost.astype(np.float32), target, final_cost)


def arcs_of(fst):
    source = np.repeat(np.arange(fst.num_states), np.diff(fst.offsets))
    return list(zip(*(part.tolist() for part in (source, fst.target, fst.ilabel, fst.olabel, fst.cost)), strict=True))


def fst_bytes(fst, num_states=None):
    """OpenFst's vector format."""
    header = struct.pack("<ii6si8s", 2125659606, 6, b"vector", 8, b"standard")
    parts = [header, struct.pack("<iiQqqq", 2, 0, 3, fst.start, num_states or fst.num_states, 0)]
    for state, (first, end) in enumerate(zip(fst.offsets[:-1], fst.offsets[1:], strict=True)):
        parts.append(struct.pack("<fq", fst.final_cost[state], end - first))
        parts += [
            struct.pack("<iifi", fst.ilabel[a], fst.olabel[a], fst.cost[a], fst.target[a]) for a in range(first, end)
        ]
    return b"".join(parts)


def phone_loop(num_phones=4, word_cost=1.0):
    """Any sequence of `toy_transitions`' two-state phones, each one a word, with Kaldi's reordered self-loops."""
    arcs = []
    for phone in range(1, num_phones + 1):
        first, second, loop = 2 * phone - 1, 2 * phone, 4 * phone - 3
        arcs += [(0, first, loop + 1, phone, word_cost), (first, first, loop, 0, 0.1)]
        arcs += [(first, second, loop + 3, 0, 0.1), (second, second, loop + 2, 0, 0.1), (second, 0, 0, 0, 0.1)]
    return make_fst(arcs, {0: 0.0})


def random_fst(rng, num_states=6, num_arcs=16):
    """For one-state `toy_transitions(4, 1)`. It has chains of epsilons, words on them, and negative costs."""
    order = rng.permutation(num_states)
    arcs = [(state, (state + 1) % num_states, rng.integers(1, 9), 0, rng.random()) for state in range(num_states)]
    for _ in range(num_arcs - num_states):
        source, target = rng.integers(num_states, size=2)
        epsilon = order[source] < order[target] and rng.random() < 0.7
        arcs.append((source, target, 0 if epsilon else rng.integers(1, 9), rng.integers(3), rng.normal(0.5, 1)))
    return make_fst(arcs, {state: rng.random() for state in range(0, num_states, 2)}, int(rng.integers(num_states)))


def graph_paths(fst, transitions, loglikes):
    """Every complete path: (words, transition-ids, graph cost, acoustic cost)."""
    arcs = arcs_of(fst)

    def extend(state, words, ids, graph, acoustic):
        if len(ids) == len(loglikes) and np.isfinite(fst.final_cost[state]):
            yield words, ids, graph + float(fst.final_cost[state]), acoustic
        for _, target, ilabel, olabel, cost in arcs[fst.offsets[state] : fst.offsets[state + 1]]:
            if ilabel == 0 or len(ids) < len(loglikes):
                loglike = float(loglikes[len(ids), transitions.pdf_of[ilabel]]) if ilabel else 0.0
                more_words, more_ids = words + (olabel,) * bool(olabel), ids + (ilabel,) * bool(ilabel)
                yield from extend(target, more_words, more_ids, graph + cost, acoustic - loglike)

    return list(extend(fst.start, (), (), 0.0, 0.0))


def lattice_paths(lattice):
    """Every complete path of either kind of lattice, as `graph_paths`."""
    if isinstance(lattice, Lattice):
        word, strings = lattice.olabel, [(label,) * bool(label) for label in lattice.ilabel.tolist()]
        final_strings = [()] * lattice.num_states
    else:
        word = lattice.word
        strings = [tuple(part.tolist()) for part in np.split(lattice.strings, lattice.string_offsets[1:-1])]
        final_strings = [tuple(p.tolist()) for p in np.split(lattice.final_strings, lattice.final_string_offsets[1:-1])]

    def extend(state, words, ids, graph, acoustic):
        if np.isfinite(lattice.final_graph_cost[state]):
            last = float(lattice.final_graph_cost[state]), float(lattice.final_acoustic_cost[state])
            yield words, ids + final_strings[state], graph + last[0], acoustic + last[1]
        for arc in np.flatnonzero(lattice.source == state):
            costs = graph + float(lattice.graph_cost[arc]), acoustic + float(lattice.acoustic_cost[arc])
            yield from extend(
                lattice.target[arc], words + (int(word[arc]),) * bool(word[arc]), ids + strings[arc], *costs
            )

    return list(extend(lattice.start, (), (), 0.0, 0.0)) if lattice.start >= 0 else []


def make_lattice(arcs, finals, start=0):
    """From (source, target, transition-id, word, graph cost, acoustic cost) and {state: graph cost}."""
    columns = np.array(sorted(arcs), float).reshape(-1, 6).T
    num_states = int(max(0, start, *columns[0], *columns[1], *finals)) + 1
    final = np.array([finals.get(state, np.inf) for state in range(num_states)], np.float32)
    final_acoustic = np.where(np.isfinite(final), 0, np.inf).astype(np.float32)
    return Lattice(start, *columns[:4].astype(np.int32), *columns[4:].astype(np.float32), final, final_acoustic)


def random_lattice(rng, num_frames=5, width=3):
    """State-level, over transition-ids 1 to 8, with its states shuffled and some of them on no complete path."""
    name = rng.permutation((num_frames + 1) * width).reshape(-1, width)
    arcs = []
    for frame in range(num_frames + 1):
        for source, target in np.ndindex(width, width):
            word = rng.integers(1, 3) * (rng.random() < 0.4)
            if frame < num_frames and (rng.random() < 0.45 or source == target == 0):
                costs = rng.normal(size=2) * (1, 3)
                arcs.append((name[frame, source], name[frame + 1, target], rng.integers(1, 9), word, *costs))
            if source < target and rng.random() < 0.25:
                arcs.append((name[frame, source], name[frame, target], 0, word, rng.normal(), 0))
    return make_lattice(arcs, {state: rng.random() for state in name[-1, :2]}, int(name[0, 0]))
