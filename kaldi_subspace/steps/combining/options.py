"""Options of system combination."""

from dataclasses import dataclass

from kaldi_subspace.errors import InputError
from kaldi_subspace.options import Options, option


@dataclass(frozen=True)
class WeightOptions(Options):
    weights: tuple[float, ...] | None = option(None, "one for each system (default: equal, with a sum of 1)")

    def weights_of(self, count: int) -> tuple[float, ...]:
        return _one_each("--weights", self.weights or (1 / count,) * count, count)


@dataclass(frozen=True)
class LatticeCombinationOptions(WeightOptions):
    acwt: float = option(
        0.1, "acoustic scale of the decodings, which sets the default --min-lmwt and --max-lmwt", above=0, maximum=1000
    )
    lmwt_factors: tuple[float, ...] | None = option(
        None, "for each system, a factor on the language-model weight (default: all 1)"
    )

    def factors_of(self, count: int) -> tuple[float, ...]:
        return _one_each("--lmwt-factors", self.lmwt_factors or (1.0,) * count, count)


def _one_each(flag: str, values: tuple[float, ...], count: int) -> tuple[float, ...]:
    if len(values) != count:
        raise InputError(f"{flag} has {len(values)} values, but there are {count} systems")
    if wrong := [value for value in values if not 1e-6 <= value <= 1000]:
        raise InputError(f"{flag} must be positive, from 0.000001 to 1000, not {wrong[0]}")
    return values
