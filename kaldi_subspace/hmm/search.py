"""Frame-synchronous beam search that keeps a lattice (Povey et al., "Generating exact lattices in the WFST framework").

A token is a graph state at a frame, and a link is a graph arc between two tokens. Both are appended to flat arrays.
Epsilons are followed in order of depth, so every link into a token precedes every link out of it, and one backward
sweep finds how much worse than the best path each link is. Such a sweep frees space whenever the arrays fill.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kaldi_subspace.compiled import kernel
from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.graph import SearchGraph
from kaldi_subspace.hmm.options import SearchOptions
from kaldi_subspace.io.lattice import Lattice

# Costs are relative to the best token of the frame before, so float32 serves for any length of utterance.
_TOKEN = np.dtype([("state", np.uint32), ("cost", np.float32)])
_LINK = np.dtype(
    [("source", np.uint32), ("target", np.uint32), ("arc", np.uint32), ("cost", np.float32), ("loglike", np.float32)]
)
_BEAM_MARGIN = 0.5  # added to a beam that --max-active or --min-active set, as in Kaldi
_INFINITY = np.float32(np.inf)


class Decoded(NamedTuple):
    lattice: Lattice  # state-level, topologically sorted, acoustic costs unscaled
    reached_final: bool  # if not, every path that was still alive counts as final


class BeamSearch:
    """Decodes utterances one after another. About `working_links` links are made between two prunings."""

    def __init__(self, graph: SearchGraph, options: SearchOptions, working_links: int = 1 << 20) -> None:
        self._graph, self._options, self._working_links = graph, options, working_links
        self._token_of = np.full(len(graph.states), -1, np.int32)  # by graph state, within the frame being made
        self._queue = np.full(graph.max_depth + 1 + len(graph.states), -1, np.int32)
        self._tokens, self._links = np.empty(0, _TOKEN), np.empty(0, _LINK)
        self._frontier = self._num_tokens = self._num_links = 0  # tokens from the frontier on are the latest frame's

    def decode(self, loglike_blocks: Iterable[np.ndarray]) -> Decoded:
        """Search through blocks [t, pdfs] of unscaled log-likelihoods. No block is kept."""
        graph = self._graph
        self._frontier = self._num_tokens = self._num_links = 0
        self._make_room()
        self._tokens[0] = (graph.start, 0)
        self._token_of[graph.start] = 0
        self._num_tokens, self._num_links = _follow_epsilons(
            *self._arrays(), graph.max_depth, 0, 1, 0, np.float32(self._options.beam)
        )
        alive = all(self._consume(block) for block in loglike_blocks)
        latest = self._tokens[self._frontier : self._num_tokens]
        final_cost = graph.final_cost[latest["state"]]
        reached_final = alive and bool(np.isfinite(final_cost).any())
        if not reached_final:
            final_cost = np.zeros_like(final_cost)
        totals = latest["cost"] + final_cost
        self._prune(totals - totals.min())
        return Decoded(self._lattice(reached_final), reached_final)

    def _arrays(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        return self._graph.states, self._graph.arcs, self._tokens, self._links, self._token_of, self._queue

    def _consume(self, block: np.ndarray) -> bool:
        """False if every path came to a dead end."""
        graph, options = self._graph, self._options
        if block.ndim != 2 or block.shape[1] != graph.num_pdfs:
            raise InputError(f"log-likelihoods of shape {block.shape} do not fit a model with {graph.num_pdfs} pdfs")
        block = np.ascontiguousarray(block, np.float32)
        if not np.isfinite(block).all():
            raise InputError("a log-likelihood is NaN or infinite")
        beams = np.float32(options.acwt), np.float32(options.beam), np.float32(options.lattice_beam)
        max_active = min(options.max_active, len(graph.states))
        limits = min(options.min_active, max_active), max_active, graph.max_depth
        while len(block):
            done, self._frontier, self._num_tokens, self._num_links = _advance(
                *self._arrays(), block, *beams, *limits, self._frontier, self._num_tokens, self._num_links, self._full
            )
            block = block[done:]
            if self._num_links >= self._full:
                self._prune(np.zeros(self._num_tokens - self._frontier, np.float32))
                self._make_room()
            elif len(block):
                return False
        return True

    def _prune(self, frontier_excess: np.ndarray) -> None:
        excess = np.full(self._num_tokens, _INFINITY)
        excess[self._frontier :] = frontier_excess
        beam = np.float32(min(self._options.lattice_beam, 1e30))
        self._frontier, self._num_tokens, self._num_links = _prune(
            self._tokens, self._links[: self._num_links], excess, self._frontier, beam
        )

    def _make_room(self) -> None:
        """Pruning sweeps all that is kept, so the room grows with it, and the total work stays linear."""
        self._full = self._num_links + max(self._working_links, self._num_links // 2)
        needed = self._full + len(self._graph.arcs) + 2  # a frame may use every arc; untouched pages cost nothing
        if needed > len(self._links):
            tokens, links = np.empty(needed * 3 // 2, _TOKEN), np.empty(needed * 3 // 2, _LINK)
            tokens[: self._num_tokens] = self._tokens[: self._num_tokens]
            links[: self._num_links] = self._links[: self._num_links]
            self._tokens, self._links = tokens, links

    def _lattice(self, reached_final: bool) -> Lattice:
        graph, links = self._graph, self._links[: self._num_links]
        state_of, order = _sort_links(links, self._num_tokens)
        arcs = links["arc"][order]
        final_cost = np.full(self._num_tokens, _INFINITY)
        last_states = self._tokens["state"][self._frontier : self._num_tokens]
        final_cost[state_of[self._frontier :]] = graph.final_cost[last_states] if reached_final else 0
        return Lattice(
            start=0,
            source=state_of[links["source"][order]],
            target=state_of[links["target"][order]],
            ilabel=graph.ilabel[arcs],
            olabel=graph.olabel[arcs],
            graph_cost=graph.arcs["cost"][arcs],
            acoustic_cost=0 - links["loglike"][order],
            final_graph_cost=final_cost,
            final_acoustic_cost=np.where(np.isfinite(final_cost), np.float32(0), _INFINITY),
        )


@kernel
def _ranked_cost(tokens: np.ndarray, rank: int) -> np.float32:
    """The cost at `rank` in ascending order, by quickselect: `np.partition` takes seconds to compile."""
    costs = np.empty(len(tokens), np.float32)
    for token in range(len(tokens)):
        costs[token] = tokens[token].cost
    low, high = 0, len(costs)
    while True:
        pivot = costs[(low + high) // 2]
        below = low
        for position in range(low, high):
            cost = costs[position]
            costs[position], costs[below] = costs[below], cost
            below += cost < pivot
        if rank < below:
            high = below
            continue
        low = below
        for position in range(below, high):
            cost = costs[position]
            costs[position], costs[low] = costs[low], cost
            low += not cost > pivot
        if rank < low:
            return pivot


@kernel
def _frame_beam(
    tokens: np.ndarray, beam: np.float32, min_active: int, max_active: int
) -> tuple[int, np.float32, np.float32]:
    """The best token, the highest cost to expand, and the beam for the next frame."""
    best = within = 0
    lowest = _INFINITY
    for token in range(len(tokens)):
        if tokens[token].cost < lowest:
            best, lowest = token, tokens[token].cost
    cutoff = lowest + beam
    for token in range(len(tokens)):
        within += tokens[token].cost <= cutoff
    if min_active < within <= max_active:
        return best, cutoff, beam
    if len(tokens) <= min_active:
        return best, _INFINITY, _INFINITY
    cutoff = _ranked_cost(tokens, max_active if within > max_active else min_active)
    return best, cutoff, cutoff - lowest + np.float32(_BEAM_MARGIN)


@kernel
def _advance(
    states: np.ndarray, arcs: np.ndarray, tokens: np.ndarray, links: np.ndarray, token_of: np.ndarray,
    queue: np.ndarray, loglikes: np.ndarray, acwt: np.float32, beam: np.float32, lattice_beam: np.float32,
    min_active: int, max_active: int, max_depth: int, frontier: int, num_tokens: int, num_links: int, full: int,
) -> tuple[int, int, int, int]:  # fmt: skip
    """Consume frames until they end, the links are full or no path goes on. Returns how many, and the new counts.

    Whether an arc survives is unpredictable, so both inner loops write first and then advance a count by a comparison.
    """
    for frame in range(len(loglikes)):
        row = loglikes[frame]
        best, cutoff, next_beam = _frame_beam(tokens[frontier:num_tokens], beam, min_active, max_active)
        offset, state = tokens[frontier + best].cost, states[tokens[frontier + best].state]
        next_cutoff = _INFINITY
        for arc in range(state.first, state.first_epsilon):
            next_cutoff = min(next_cutoff, arcs[arc].cost - acwt * row[arcs[arc].pdf] + next_beam)

        end = np.uint64(num_links)
        for token in range(np.uint64(frontier), np.uint64(num_tokens)):
            if tokens[token].cost > cutoff:
                continue
            so_far, state = tokens[token].cost - offset, states[tokens[token].state]
            for arc in range(state.first, state.first_epsilon):
                cost = so_far + arcs[arc].cost - acwt * row[arcs[arc].pdf]
                link = links[end]
                link.source, link.arc, link.cost = token, arc, cost
                end += np.uint64(cost < next_cutoff)
                if cost + next_beam < next_cutoff:
                    next_cutoff = cost + next_beam
        if end == num_links:
            return frame, frontier, num_tokens, num_links

        frontier = num_tokens
        for candidate in range(np.uint64(num_links), end):
            source, arc, cost = links[candidate].source, links[candidate].arc, links[candidate].cost
            reached = arcs[arc].target
            is_new = token_of[reached] < 0
            target = np.uint32(num_tokens if is_new else token_of[reached])
            spare = tokens[np.uint64(num_tokens)]
            spare.state, spare.cost = reached, _INFINITY
            num_tokens += is_new
            token_of[reached] = target
            lowest = min(tokens[target].cost, cost)
            tokens[target].cost = lowest
            link = links[np.uint64(num_links)]
            link.source, link.target, link.arc, link.cost, link.loglike = source, target, arc, cost, row[arcs[arc].pdf]
            num_links += cost <= lowest + lattice_beam

        num_tokens, num_links = _follow_epsilons(
            states, arcs, tokens, links, token_of, queue, max_depth, frontier, num_tokens, num_links, next_cutoff
        )
        if num_links >= full:
            return frame + 1, frontier, num_tokens, num_links
    return len(loglikes), frontier, num_tokens, num_links


@kernel
def _follow_epsilons(
    states: np.ndarray, arcs: np.ndarray, tokens: np.ndarray, links: np.ndarray, token_of: np.ndarray,
    queue: np.ndarray, max_depth: int, frontier: int, num_tokens: int, num_links: int, cutoff: np.float32,
) -> tuple[int, int]:  # fmt: skip
    """Complete the latest frame, and clear `token_of`. `queue` holds a linked list of tokens for each depth."""
    first_at, following = queue[: max_depth + 1], queue[max_depth + 1 :]
    queued, waiting, depth = frontier, 0, 0
    while True:
        for token in range(queued, num_tokens):
            state = tokens[token].state
            if states[state].first_epsilon < states[state + 1].first:
                following[token - frontier] = first_at[states[state].depth]
                first_at[states[state].depth] = token
                waiting += 1
        queued = num_tokens
        if waiting == 0:
            break
        while first_at[depth] < 0:
            depth += 1
        token, first_at[depth] = first_at[depth], -1
        while token >= 0:
            state = tokens[token].state
            for arc in range(states[state].first_epsilon, states[state + 1].first):
                cost, reached = tokens[token].cost + arcs[arc].cost, arcs[arc].target
                if cost >= cutoff:
                    continue
                if token_of[reached] < 0:
                    token_of[reached] = num_tokens
                    tokens[num_tokens].state, tokens[num_tokens].cost = reached, cost
                    num_tokens += 1
                target, link = token_of[reached], links[num_links]
                tokens[target].cost = min(tokens[target].cost, cost)
                link.source, link.target, link.arc, link.cost, link.loglike = token, target, arc, cost, 0
                num_links += 1
            token = following[token - frontier]
            waiting -= 1
    for token in range(np.uint64(frontier), np.uint64(num_tokens)):
        token_of[tokens[token].state] = -1
    return num_tokens, num_links


@kernel
def _prune(
    tokens: np.ndarray, links: np.ndarray, excess: np.ndarray, frontier: int, beam: np.float32
) -> tuple[int, int, int]:
    """Keep, in order, what lies on a path within `beam` of the best. `excess` [tokens] is given for the frontier."""
    first_kept = len(links)
    for position in range(len(links) - 1, -1, -1):
        link = links[np.uint64(position)]
        if excess[link.target] <= beam:
            through = excess[link.target] + (link.cost - tokens[link.target].cost)
            if through <= beam:
                excess[link.source] = min(excess[link.source], through)
                first_kept -= 1
                links[first_kept] = link
    renumbered = excess.view(np.uint32)  # each entry is read before it is overwritten
    num_tokens = new_frontier = 0
    for token in range(len(excess)):
        if excess[token] <= beam:
            new_frontier += token < frontier
            tokens[num_tokens] = tokens[token]
            renumbered[token] = num_tokens
            num_tokens += 1
    for position in range(len(links) - first_kept):
        links[position] = links[first_kept + position]
        link = links[position]
        link.source, link.target = renumbered[link.source], renumbered[link.target]
    return new_frontier, num_tokens, len(links) - first_kept


@kernel
def _sort_links(links: np.ndarray, num_tokens: int) -> tuple[np.ndarray, np.ndarray]:
    """Number the tokens by their last incoming link, which is a topological order, and order the links by source."""
    state_of = np.zeros(num_tokens, np.int32)
    ends = np.zeros(num_tokens + 1, np.int32)
    state = num_tokens
    for position in range(len(links) - 1, -1, -1):
        if state_of[links[position].target] == 0:
            state -= 1
            state_of[links[position].target] = state
    for position in range(len(links)):
        ends[state_of[links[position].source] + 1] += 1
    for state in range(num_tokens):
        ends[state + 1] += ends[state]
    order = np.empty(len(links), np.int32)
    for position in range(len(links)):
        state = state_of[links[position].source]
        order[ends[state]] = position
        ends[state] += 1
    return state_of, order
