"""Kaldi's two kinds of lattice, as flat arrays over S states and A arcs. Costs are negated logs."""

from dataclasses import dataclass

import numpy as np


class _Sizes:
    source: np.ndarray
    final_graph_cost: np.ndarray

    @property
    def num_states(self) -> int:
        return len(self.final_graph_cost)

    @property
    def num_arcs(self) -> int:
        return len(self.source)


@dataclass(eq=False)
class Lattice(_Sizes):
    """A state-level lattice: transition-ids in, words out, 0 for epsilon. Arcs are sorted by `source`."""

    start: int  # -1 when there are no states
    source: np.ndarray  # int32 [A]
    target: np.ndarray  # int32 [A]
    ilabel: np.ndarray  # int32 [A]
    olabel: np.ndarray  # int32 [A]
    graph_cost: np.ndarray  # float32 [A]
    acoustic_cost: np.ndarray  # float32 [A]
    final_graph_cost: np.ndarray  # float32 [S], inf where the state is not final
    final_acoustic_cost: np.ndarray  # float32 [S], likewise


@dataclass(eq=False)
class CompactLattice(_Sizes):
    """A word lattice. Arcs are sorted by `source`.

    Arc a carries the transition-ids `strings[string_offsets[a]:string_offsets[a + 1]]`; a final state may carry more.
    """

    start: int  # -1 when there are no states
    source: np.ndarray  # int32 [A]
    target: np.ndarray  # int32 [A]
    word: np.ndarray  # int32 [A]
    graph_cost: np.ndarray  # float32 [A]
    acoustic_cost: np.ndarray  # float32 [A]
    string_offsets: np.ndarray  # int64 [A + 1]
    strings: np.ndarray  # int32
    final_graph_cost: np.ndarray  # float32 [S], inf where the state is not final
    final_acoustic_cost: np.ndarray  # float32 [S], likewise
    final_string_offsets: np.ndarray  # int64 [S + 1]
    final_strings: np.ndarray  # int32
