"""Frame-synchronous beam search that keeps a lattice, and prunes it whenever its arrays fill."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.graph import SearchGraph
from kaldi_subspace.hmm.options import SearchOptions
from kaldi_subspace.hmm.token_passing import INFINITY, LINK, TOKEN, advance, follow_epsilons, prune_links, sort_links
from kaldi_subspace.io.lattice import Lattice


class Decoded(NamedTuple):
    lattice: Lattice  # state-level, topologically sorted, acoustic costs unscaled
    reached_final: bool  # if not, every path that was still alive counts as final


class BeamSearch:
    """Decodes utterances one after another. About `working_links` links are made between two prunings."""

    def __init__(self, graph: SearchGraph, options: SearchOptions, working_links: int = 1 << 20) -> None:
        self._graph, self._options, self._working_links = graph, options, working_links
        self._token_of = np.full(len(graph.states), -1, np.int32)  # by graph state, within the frame being made
        self._queue = np.full(graph.max_depth + 1 + len(graph.states), -1, np.int32)
        self._tokens, self._links = np.empty(0, TOKEN), np.empty(0, LINK)
        self._frontier = self._num_tokens = self._num_links = 0  # tokens from the frontier on are the latest frame's

    def decode(self, loglike_blocks: Iterable[np.ndarray]) -> Decoded:
        """Search through blocks [t, pdfs] of unscaled log-likelihoods. No block is kept."""
        graph = self._graph
        self._frontier = self._num_tokens = self._num_links = 0
        self._make_room()
        self._tokens[0] = (graph.start, 0)
        self._token_of[graph.start] = 0
        self._num_tokens, self._num_links = follow_epsilons(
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
            done, self._frontier, self._num_tokens, self._num_links = advance(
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
        excess = np.full(self._num_tokens, INFINITY)
        excess[self._frontier :] = frontier_excess
        beam = np.float32(min(self._options.lattice_beam, 1e30))
        self._frontier, self._num_tokens, self._num_links = prune_links(
            self._tokens, self._links[: self._num_links], excess, self._frontier, beam
        )

    def _make_room(self) -> None:
        """Pruning sweeps all that is kept, so the room grows with it, and the total work stays linear."""
        self._full = self._num_links + max(self._working_links, self._num_links // 2)
        needed = self._full + len(self._graph.arcs) + 2  # a frame may use every arc; untouched pages cost nothing
        if needed > len(self._links):
            tokens, links = np.empty(needed * 3 // 2, TOKEN), np.empty(needed * 3 // 2, LINK)
            tokens[: self._num_tokens] = self._tokens[: self._num_tokens]
            links[: self._num_links] = self._links[: self._num_links]
            self._tokens, self._links = tokens, links

    def _lattice(self, reached_final: bool) -> Lattice:
        graph, links = self._graph, self._links[: self._num_links]
        state_of, order = sort_links(links, self._num_tokens)
        arcs = links["arc"][order]
        final_cost = np.full(self._num_tokens, INFINITY)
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
            final_acoustic_cost=np.where(np.isfinite(final_cost), np.float32(0), INFINITY),
        )
