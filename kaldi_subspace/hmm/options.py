"""Options of the search and of scoring."""

import math
from dataclasses import dataclass

from kaldi_subspace.errors import InputError
from kaldi_subspace.options import Options, option


@dataclass(frozen=True)
class SearchOptions(Options):
    acwt: float = option(0.1, "acoustic scale during the search", above=0, maximum=1000)
    beam: float = option(13.0, "keep paths within this cost of each frame's best", above=0)
    lattice_beam: float = option(6.0, "keep paths within this cost of the best in the lattice", minimum=0)
    max_active: int = option(7000, "narrow the beam when more states than this are active", minimum=1)
    min_active: int = option(200, "widen the beam when fewer states than this are active", minimum=0)


@dataclass(frozen=True)
class ScoringOptions(Options):
    min_lmwt: int | None = option(
        None, "lowest language-model weight (default: 7 at --acwt 0.1, 2 at 0.2, and so on)", minimum=1
    )
    max_lmwt: int | None = option(None, "highest language-model weight (default: 2 / acwt)", minimum=1)
    word_ins_penalty: tuple[float, ...] = option((0.0, 0.5, 1.0), "word insertion penalties to try")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.word_ins_penalty or not all(map(math.isfinite, self.word_ins_penalty)):
            raise InputError("--word-ins-penalty must be one or more finite numbers, separated by commas")
        if self.min_lmwt and self.max_lmwt and self.min_lmwt > self.max_lmwt:
            raise InputError(f"--min-lmwt {self.min_lmwt} is above --max-lmwt {self.max_lmwt}")

    def lm_weights(self, acwt: float) -> range:
        """The weights to try: by default from a little below 1/acwt to twice that."""
        low = self.min_lmwt or max(1, round(1 / acwt) - 3, round(0.4 / acwt))
        high = self.max_lmwt or max(low, round(2 / acwt))
        return range(min(low, high), high + 1)
