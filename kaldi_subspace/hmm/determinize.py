"""Pruned lattice determinisation: one path for each word sequence, with the costs and alignment of its best.

After Povey et al., "Generating exact lattices in the WFST framework". An output state is a subset of input states,
each with the cost and the transition-ids that it has beyond what the output path has spelled so far. Output arcs
are made best first, so that stopping early is the same as using a narrower beam. A subset leaves out what is more
than the beam behind its own best path: no path within the beam needs it, and it would keep equal subsets apart.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from kaldi_subspace.compiled import kernel
from kaldi_subspace.hmm.best_path import costs_to_end, prune
from kaldi_subspace.hmm.trellis import AnyLattice, Trellis, as_trellis, sort_states

_SAME_COST = 1 / 1024  # subsets whose costs differ by less are one state, as in Kaldi
_MAX_BYTES = 50_000_000  # Kaldi's --max-mem
_BYTES_PER_FRAME = 2_000  # allowed on top of that, for long utterances

# Strings of transition-ids are the nodes of a tree. A hash is a sum over the string, so a suffix's is a difference.
_NODE = np.dtype([("parent", "i4"), ("label", "i4"), ("length", "i4"), ("seen_by", "i4"), ("hash", "u8")])
_ELEMENT = np.dtype([("state", "i4"), ("node", "i4"), ("graph", "f4"), ("acoustic", "f4")])
# `node` is the prefix that a subset's elements share. `chain` is the next subset in its bucket of the hash table.
_SUBSET = np.dtype([("first", "i4"), ("end", "i4"), ("node", "i4"), ("chain", "i4"), ("hash", "u8")])
# The best way found into an input state, while one subset is being made: `arc`, after the string at `node`.
_WAY = np.dtype([("graph", "f8"), ("acoustic", "f8"), ("node", "i4"), ("arc", "i4")])
_OUTPUT = np.dtype(
    [("source", "i4"), ("target", "i4"), ("word", "i4"), ("graph", "f4"), ("acoustic", "f4"), ("string_end", "i4")]
)


class Determinized(NamedTuple):
    trellis: Trellis
    beam: float  # below the one asked for, if memory ran out


class _Input(NamedTuple):
    first_arc: np.ndarray  # [states + 1]
    target: np.ndarray
    word: np.ndarray  # renumbered from 1; 0 stays epsilon
    graph: np.ndarray
    acoustic: np.ndarray
    string_offsets: np.ndarray
    strings: np.ndarray
    onward: np.ndarray  # [arcs] the best cost to the end through the arc
    scale: float


def determinize(lattice: AnyLattice, acoustic_scale: float, beam: float, max_bytes: int | None = None) -> Determinized:
    """Every word sequence within `beam` of the best is kept. As in Kaldi, the beam narrows to fit `max_bytes`."""
    trellis = as_trellis(lattice)
    if not trellis.num_states:
        return Determinized(trellis, beam)
    max_bytes = max_bytes or _MAX_BYTES + _BYTES_PER_FRAME * trellis.num_frames
    while True:
        output, reached = _attempt(trellis, acoustic_scale, beam, max_bytes)
        if output.num_states and (reached >= beam / 2 or beam < 0.1):
            return Determinized(output, reached)
        if beam < 0.1:  # even the best path did not fit
            max_bytes *= 2
            continue
        # Most of the memory went on subsets swollen by paths that were never reached. Drop those, and try again.
        beam = min(beam, 1000.0)
        beam = max(math.sqrt(beam * reached), beam / 4)
        trellis = prune(trellis, acoustic_scale, beam)


def _attempt(trellis: Trellis, scale: float, beam: float, max_bytes: int) -> tuple[Trellis, float]:
    costs = trellis.costs(scale)
    to_end = costs_to_end(trellis.source, trellis.target, costs, trellis.num_states)
    words = np.union1d(trellis.word[trellis.word != 0], [0])
    lattice = _Input(
        np.searchsorted(trellis.source, np.arange(trellis.num_states + 1, dtype=np.int32)),
        trellis.target,
        np.searchsorted(words, trellis.word).astype(np.int32),
        trellis.graph_cost,
        trellis.acoustic_cost,
        trellis.string_offsets,
        trellis.strings,
        costs + to_end[trellis.target],
        float(scale),
    )
    # Each array could take all of `max_bytes`, and what one more step adds. Untouched pages cost nothing.
    one_step = max(len(trellis.strings), trellis.num_states) + 2
    nodes, elements, subsets, arcs = (
        np.empty(max_bytes // dtype.itemsize + one_step, dtype) for dtype in (_NODE, _ELEMENT, _SUBSET, _OUTPUT)
    )
    strings = np.empty(max_bytes // 4 + one_step, np.int32)
    nodes[0] = (-1, 0, 0, -1, 0)
    ways = np.empty(trellis.num_states, _WAY)
    num_subsets, num_arcs, reached = _determinize(
        lattice, len(words), float(to_end[0]), float(beam), max_bytes, ways, nodes, elements, subsets, arcs, strings
    )
    # A subset's lowest input state rises along every arc, so it orders the output. Target -1, the end, goes last.
    rank = np.full(num_subsets + 1, num_subsets, np.int32)
    rank[np.argsort(elements["state"][subsets["first"][:num_subsets]], kind="stable")] = np.arange(num_subsets)
    arcs = arcs[:num_arcs]
    unsorted = Trellis(
        np.empty(0, np.int32),
        rank[arcs["source"]],
        rank[arcs["target"]],
        words[arcs["word"]].astype(np.int32),
        arcs["graph"],
        arcs["acoustic"],
        np.concatenate([[0], arcs["string_end"]]),
        strings,
    )
    return sort_states(unsorted, num_subsets + 1, 0, np.argsort(arcs["word"], kind="stable")), reached


@kernel
def _determinize(
    lattice: _Input, num_words: int, best_cost: float, beam: float, max_bytes: int, ways: np.ndarray,
    nodes: np.ndarray, elements: np.ndarray, subsets: np.ndarray, arcs: np.ndarray, strings: np.ndarray,
) -> tuple[int, int, float]:  # fmt: skip
    """Returns the numbers of subsets and arcs, and the beam reached. `nodes[0]` is the empty string."""
    reached = np.zeros(len(ways) // 8 * 8 + 16, np.uint8)
    buckets = np.full(len(ways) + 1024, -1, np.int32)
    best_with, words = np.full(num_words, np.inf), np.empty(num_words, np.int64)
    num_nodes, num_elements, num_subsets, num_arcs, num_labels = 1, 0, 0, 0, 0
    # A task is an arc to make: how much worse than the best its best path is, its negated source, its word, and its
    # best cost to the end. Among equals the newest source goes first, so that ties finish one path before another.
    tasks = [(0.0, 1, 0, best_cost)]
    while tasks:
        excess, source, word, onward = heapq.heappop(tasks)
        source, limit = -source, onward + beam + _SAME_COST
        if 24 * (num_nodes + num_subsets + num_arcs + len(tasks)) + 16 * num_elements + 4 * num_labels > max_bytes:
            return num_subsets, num_arcs, excess
        members = elements[subsets[source].first : subsets[source].end] if source >= 0 else elements[:0]
        if word == 0 and source >= 0:  # the subset's last element is the end
            target, node, graph, acoustic = -1, members[-1].node, members[-1].graph, members[-1].acoustic
        else:
            new_nodes, size = _close(
                lattice, members, word, limit, ways, reached, nodes, num_nodes, elements[num_elements:]
            )
            members = elements[num_elements : num_elements + size]
            node, graph, acoustic = 0, np.float32(0), np.float32(0)
            if source >= 0:  # the start has no arc into it to carry what its elements share
                node, graph, acoustic = _take_common(members, nodes, lattice.scale, num_arcs)
            subset = subsets[num_subsets]
            subset.first, subset.end, subset.node = num_elements, num_elements + size, node
            target = _find_or_add(subsets, num_subsets, buckets, elements, nodes, lattice.scale)
            if target == num_subsets:
                num_nodes, num_elements, num_subsets = new_nodes, num_elements + size, num_subsets + 1
                count, best = _next_words(lattice, members, best_with, words)
                for next_word in words[:count]:
                    next_excess = excess + (best_with[next_word] - best)
                    if next_excess <= beam:
                        heapq.heappush(tasks, (next_excess, -target, int(next_word), best_with[next_word]))
                    best_with[next_word] = np.inf
        if source >= 0:
            length = nodes[node].length - nodes[subsets[source].node].length
            num_labels += length
            for back in range(1, length + 1):
                strings[num_labels - back], node = nodes[node].label, nodes[node].parent
            arc = arcs[num_arcs]
            arc.source, arc.target, arc.word = source, target, word
            arc.graph, arc.acoustic, arc.string_end = graph, acoustic, num_labels
            num_arcs += 1
    return num_subsets, num_arcs, beam


@kernel
def _close(
    lattice: _Input, members: np.ndarray, word: int, limit: float, ways: np.ndarray, reached: np.ndarray,
    nodes: np.ndarray, num_nodes: int, elements: np.ndarray,
) -> tuple[int, int]:  # fmt: skip
    """Follow `word` from `members`, or start if there are none, and then every arc that has no word, within `limit`.

    The states where a word or the end comes next go to `elements`, in order. Returns the nodes used, and their number.
    """
    first_arc, targets, words, graphs, acoustics, offsets, labels, onward, scale = lattice
    eights = reached.view(np.uint64)
    state, waiting, size, member = len(ways), 0, 0, 0
    if len(members) == 0:
        ways[0].graph, ways[0].acoustic, ways[0].node, ways[0].arc = 0, 0, 0, -1
        state, waiting, reached[0] = 0, 1, 1
    while member < len(members) or waiting:
        if member < len(members):
            leaving, node, wanted = members[member].state, members[member].node, word
            graph, acoustic = np.float64(members[member].graph), np.float64(members[member].acoustic)
            member += 1
        else:
            while not reached[state]:
                state += 1 if eights[state >> 3] else 8 - (state & 7)
            reached[state] = 0
            waiting -= 1
            leaving, node, wanted = state, ways[state].node, 0
            graph, acoustic, arc = ways[state].graph, ways[state].acoustic, ways[state].arc
            for position in range(offsets[max(arc, 0)], offsets[arc + 1]):
                new = nodes[num_nodes]
                new.parent, new.label, new.length, new.seen_by = node, labels[position], nodes[node].length + 1, -1
                new.hash = nodes[node].hash + _scramble(np.int64(new.length) << 32 | new.label)
                node = num_nodes
                num_nodes += 1
        is_element, room = leaving == len(ways) - 1, limit - (graph + scale * acoustic)
        for arc in range(first_arc[leaving], first_arc[leaving + 1]):
            if onward[arc] > room:
                continue
            if words[arc] != wanted:
                is_element = True
                continue
            target, new_graph, new_acoustic = targets[arc], graph + graphs[arc], acoustic + acoustics[arc]
            way = ways[target]
            if not reached[target] or new_graph + scale * new_acoustic < way.graph + scale * way.acoustic:
                way.graph, way.acoustic, way.node, way.arc = new_graph, new_acoustic, node, arc
                waiting += not reached[target]
                reached[target] = 1
                state = min(state, target)
        if is_element and wanted == 0:
            element = elements[size]
            element.state, element.node, element.graph, element.acoustic = leaving, node, graph, acoustic
            size += 1
    return num_nodes, size


@kernel
def _scramble(value: int) -> np.uint64:
    """The finaliser of SplitMix64."""
    bits = np.uint64(value)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bits ^ (bits >> np.uint64(31))


@kernel
def _take_common(members: np.ndarray, nodes: np.ndarray, scale: float, mark: int) -> tuple[int, float, float]:
    """The members' longest common prefix, and the best one's costs, which are subtracted from all."""
    common, graph, acoustic = members[0].node, members[0].graph, members[0].acoustic
    for index in range(len(members)):
        member = members[index]
        if member.graph + scale * member.acoustic < graph + scale * acoustic:
            graph, acoustic = member.graph, member.acoustic
        node = member.node
        while nodes[node].length > nodes[common].length and nodes[node].seen_by != mark:
            nodes[node].seen_by = mark
            node = nodes[node].parent
        if nodes[node].length > nodes[common].length:  # it has joined a string that is known to have the prefix
            continue
        while nodes[common].length > nodes[node].length:
            common = nodes[common].parent
        while nodes[common].hash != nodes[node].hash:
            common, node = nodes[common].parent, nodes[node].parent
    for index in range(len(members)):
        member = members[index]
        member.graph -= graph
        member.acoustic -= acoustic
    return common, graph, acoustic


@kernel
def _find_or_add(
    subsets: np.ndarray, new: int, buckets: np.ndarray, elements: np.ndarray, nodes: np.ndarray, scale: float
) -> int:
    """An earlier subset that equals `subsets[new]`; or `new`, which then joins the table."""
    members = elements[subsets[new].first : subsets[new].end]
    key = np.uint64(0)
    for index in range(len(members)):
        member = members[index]
        key = _scramble(np.int64(key + nodes[member.node].hash - nodes[subsets[new].node].hash) + member.state + 1)
    bucket = key % np.uint64(len(buckets))
    old = buckets[bucket]
    while old >= 0:
        same = subsets[old].hash == key and subsets[old].end - subsets[old].first == len(members)
        for position in range(len(members) if same else 0):
            ours, theirs = members[position], elements[subsets[old].first + position]
            difference = max(abs(ours.graph - theirs.graph), scale * abs(ours.acoustic - theirs.acoustic))
            if ours.state != theirs.state or difference > _SAME_COST:
                same = False
                break
        if same:
            return old
        old = subsets[old].chain
    subsets[new].hash, subsets[new].chain, buckets[bucket] = key, buckets[bucket], new
    return new


@kernel
def _next_words(lattice: _Input, members: np.ndarray, best_with: np.ndarray, words: np.ndarray) -> tuple[int, float]:
    """List the `words` that can come next (0 is the end) and the best cost with each. Returns their count and best."""
    count, best = 0, np.inf
    for index in range(len(members)):
        member = members[index]
        so_far = member.graph + lattice.scale * member.acoustic
        if member.state == len(lattice.first_arc) - 2:
            words[count], best_with[0], best = 0, so_far, min(best, so_far)
            count += 1
        for arc in range(lattice.first_arc[member.state], lattice.first_arc[member.state + 1]):
            word = lattice.word[arc]
            if word != 0:
                if best_with[word] == np.inf:
                    words[count] = word
                    count += 1
                best_with[word] = min(best_with[word], so_far + lattice.onward[arc])
                best = min(best, best_with[word])
    return count, best
