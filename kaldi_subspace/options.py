"""Options are frozen dataclasses. Their fields carry the help and the limits that the command line shows.

A module that defines options imports only the standard library, so that `--help` stays quick.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from kaldi_subspace.errors import InputError


def option(
    default: Any,
    help: str,
    *,
    choices: Sequence[str] | None = None,
    minimum: float | None = None,
    above: float | None = None,
    maximum: float | None = None,
) -> Any:
    """Declare a field. When the default is None, `help` ends with "(default: ...)" and says what happens then."""
    limits = {"choices": choices, "minimum": minimum, "above": above, "maximum": maximum}
    return dataclasses.field(default=default, metadata={"help": help, **limits})


def flag_of(field_name: str) -> str:
    """`num_iters` is `--num-iters`, and `lambda_` is `--lambda`."""
    return "--" + field_name.rstrip("_").replace("_", "-")


@dataclasses.dataclass(frozen=True)
class Options:
    """Checks each field against its declared limits."""

    def __post_init__(self) -> None:
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is not None and (need := _unmet_limit(value, field)):
                raise InputError(f"{flag_of(field.name)} must be {need}, not {value}")


def _unmet_limit(value: Any, field: dataclasses.Field) -> str | None:
    choices, minimum, above, maximum = (field.metadata[key] for key in ("choices", "minimum", "above", "maximum"))
    if isinstance(value, float) and math.isnan(value):
        return "a number"
    if choices is not None and value not in choices:
        return "one of " + ", ".join(choices)
    if minimum is not None and value < minimum:
        return f"at least {minimum}"
    if above is not None and value <= above:
        return f"above {above}"
    if maximum is not None and value > maximum:
        return f"at most {maximum}"
    return None
