"""The compiled loops of the beam search.

A token is a graph state at a frame, and a link is a graph arc between two tokens. Both are appended to flat arrays.
Epsilons are followed in order of depth, so every link into a token precedes every link out of it, and one backward
sweep finds how much worse than the best path each link is.
"""

import numpy as np

from kaldi_subspace.compiled import kernel

# Costs are relative to the best token of the frame before, so float32 serves for any length of utterance.
TOKEN = np.dtype([("state", np.uint32), ("cost", np.float32)])
LINK = np.dtype(
    [("source", np.uint32), ("target", np.uint32), ("arc", np.uint32), ("cost", np.float32), ("loglike", np.float32)]
)
_BEAM_MARGIN = 0.5  # added to a beam that --max-active or --min-active set, as in Kaldi
INFINITY = np.float32(np.inf)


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
    lowest = INFINITY
    for token in range(len(tokens)):
        if tokens[token].cost < lowest:
            best, lowest = token, tokens[token].cost
    cutoff = lowest + beam
    for token in range(len(tokens)):
        within += tokens[token].cost <= cutoff
    if min_active < within <= max_active:
        return best, cutoff, beam
    if len(tokens) <= min_active:
        return best, INFINITY, INFINITY
    cutoff = _ranked_cost(tokens, max_active if within > max_active else min_active)
    return best, cutoff, cutoff - lowest + np.float32(_BEAM_MARGIN)


@kernel
def advance(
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
        next_cutoff = INFINITY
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
            spare.state, spare.cost = reached, INFINITY
            num_tokens += is_new
            token_of[reached] = target
            lowest = min(tokens[target].cost, cost)
            tokens[target].cost = lowest
            link = links[np.uint64(num_links)]
            link.source, link.target, link.arc, link.cost, link.loglike = source, target, arc, cost, row[arcs[arc].pdf]
            num_links += cost <= lowest + lattice_beam

        num_tokens, num_links = follow_epsilons(
            states, arcs, tokens, links, token_of, queue, max_depth, frontier, num_tokens, num_links, next_cutoff
        )
        if num_links >= full:
            return frame + 1, frontier, num_tokens, num_links
    return len(loglikes), frontier, num_tokens, num_links


@kernel
def follow_epsilons(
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
def prune_links(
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
def sort_links(links: np.ndarray, num_tokens: int) -> tuple[np.ndarray, np.ndarray]:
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
