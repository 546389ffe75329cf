"""Options of word dictionaries, and of recognition with them."""

import math
from dataclasses import dataclass

from kaldi_subspace.errors import InputError
from kaldi_subspace.options import Options, option

DISTANCES = ("euclidean", "cosine", "dot", "hellinger", "bhattacharyya", "kl", "symmetric-kl", "weighted-kl")


@dataclass(frozen=True)
class DictionaryOptions(Options):
    """They are stored with the dictionaries, and hold for every word that is enrolled later."""

    method: str = option(
        "learned", "learn the atoms, or keep every frame of the exemplars as one", choices=("learned", "collection")
    )
    context: int = option(15, "frames appended on each side of a frame", minimum=0, maximum=200)
    lambda_: float = option(0.1, "weight of the lasso's L1 penalty", minimum=0, maximum=1e6)
    power: float = option(0.4, "raise the posteriors to this power first; the thesis has 1", above=0, maximum=10)
    start_exemplars: int = option(1, "learned: exemplars whose frames are a word's first atoms", minimum=1)
    num_epochs: int = option(10, "learned: passes over a word's frames", minimum=1)
    max_atoms: int = option(4000, "a word with more atoms than this keeps evenly spaced ones", minimum=1)
    pause_column: int = option(0, "the column of the posteriors that is silence, from 0", minimum=0)


@dataclass(frozen=True)
class IsolatedOptions(Options):
    rule: str = option(
        "error",
        "least reconstruction error (4.12), word posteriors (4.10), or the nearest exemplar by dynamic time warping",
        choices=("error", "posterior", "dtw"),
    )
    distance: tuple[str, ...] = option(("symmetric-kl",), "dtw: distances to try, among " + ", ".join(DISTANCES))

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.distance or not set(self.distance) <= set(DISTANCES):
            raise InputError(f"--distance must be among {', '.join(DISTANCES)}, not {','.join(self.distance)!r}")


@dataclass(frozen=True)
class ConnectedOptions(Options):
    search: str = option(
        "blockwise",
        "each word's dictionary by itself (4.13), or all at once by the collaborative hierarchical lasso",
        choices=("blockwise", "collaborative"),
    )
    window: int = option(3, "collaborative: frames that share their words", minimum=1, maximum=100)
    lambda_group: float = option(0.2, "collaborative: weight of the penalty on words", minimum=0, maximum=1e6)
    duration_penalty: float = option(
        1.0, "cost of each frame by which a word is shorter or longer than all its exemplars", minimum=0, maximum=1e6
    )
    order_weight: float = option(
        5.0, "cost of using a word's atoms out of their order in time; the thesis has 0", minimum=0, maximum=1e6
    )
    word_ins_penalty: tuple[float, ...] = option((3.0,), "costs of a word to try")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.word_ins_penalty or not all(map(math.isfinite, self.word_ins_penalty)):
            raise InputError("--word-ins-penalty must be one or more finite numbers, separated by commas")
