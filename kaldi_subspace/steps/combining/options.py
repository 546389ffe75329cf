"""Options of system combination."""

from dataclasses import dataclass

from kaldi_subspace.errors import InputError
from kaldi_subspace.options import Options, option


@dataclass(frozen=True)
class WeightOptions(Options):
    weights: tuple[float, ...] | None = option(None, "one for each system (default: equal, with a sum of 1)")

    def weights_of(self, count: int) -> tuple[float, ...]:
        if self.weights is None:
            return (1 / count,) * count
        if len(self.weights) != count:
            raise InputError(f"--weights has {len(self.weights)} values, but there are {count} systems")
        if wrong := [weight for weight in self.weights if not 1e-6 <= weight <= 1000]:
            raise InputError(f"--weights must be positive, from 0.000001 to 1000, not {wrong[0]}")
        return self.weights
