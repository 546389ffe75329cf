"""What `info` says about a table or a single object. Every value is read, so this also checks the table."""

from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_subspace.io.archives import keyless_object
from kaldi_subspace.io.lattice import CompactLattice, Lattice
from kaldi_subspace.io.objects import read_object
from kaldi_subspace.io.posterior import Posterior
from kaldi_subspace.io.specifiers import is_table_name
from kaldi_subspace.io.streams import Filename, is_command, open_input, split_offset
from kaldi_subspace.io.tables import read_table
from kaldi_subspace.io.text import encode
from kaldi_subspace.io.wave import Wave


def _describe(value: Any) -> tuple[str, dict[str, Any], dict[str, Any], dict[str, np.ndarray]]:
    """A value's type; its sizes, which add up over a table; its properties, which do not; and its numbers."""
    if isinstance(value, Posterior):
        sizes = {"frames": len(value), "pairs": len(value.ids)}
        return "posterior", sizes, {}, {"ids": value.ids, "weights": value.weights}
    if isinstance(value, Lattice | CompactLattice):
        name = "compact lattice" if isinstance(value, CompactLattice) else "state-level lattice"
        costs = {"graph costs": value.graph_cost, "acoustic costs": value.acoustic_cost}
        return name, {"states": value.num_states, "arcs": value.num_arcs}, {}, costs
    if isinstance(value, Wave):
        properties = {"sample rate": value.sample_rate, "channels": (*value.samples.shape, 1)[1]}
        return "WAV audio", {"seconds": len(value.samples) / value.sample_rate}, properties, {"values": value.samples}
    if isinstance(value, list):
        if not value or isinstance(value[0], str):
            return "words" if value else "empty list", {"items": len(value)}, {}, {}
        return "list of integer vectors", {"items": len(value)}, {}, {"values": np.concatenate(value)}
    if isinstance(value, int | float):
        return "number", {}, {}, {"values": np.array([value])}
    if value.ndim == 1:
        return f"{value.dtype} vector", {"elements": len(value)}, {}, {"values": value}
    sizes, properties = {"rows": value.shape[0]}, {"columns": value.shape[1]} if value.shape[0] else {}
    if isinstance(value, np.ndarray):
        name = "integer pairs" if value.dtype == np.int32 else f"{value.dtype} matrix"
        return name, sizes, properties, {"values": value}
    return "sparse matrix", sizes | {"stored values": value.nnz}, properties, {"values": value.data}


def _number(value: float) -> str:
    return f"{value:.6g}" if isinstance(value, float) and abs(value) < 1e5 else f"{value:.10g}"


def _span(low: float, high: float) -> object:
    if low == high:
        return low if isinstance(low, int) else _number(low)
    return f"{_number(low)} to {_number(high)}"


def _examples(keys: list[str]) -> str:
    shown = encode(", ".join(keys[:3])).decode(errors="backslashreplace")
    return f"{len(keys)} ({shown}{', ...' * (len(keys) > 3)})"


def _summarise(entries: Iterable[tuple[str, Any]], keyed: bool) -> dict[str, object]:
    types: Counter[str] = Counter()
    totals: dict[str, float] = {}
    spans: dict[str, tuple[float, float]] = {}
    notable: dict[str, list[str]] = {"empty": [], "with NaN or infinity": [], "repeated keys": []}
    seen: set[str] = set()
    previous, is_sorted = b"", True

    def widen(name: str, low: float, high: float) -> None:
        old_low, old_high = spans.get(name, (low, high))
        spans[name] = min(old_low, low), max(old_high, high)

    for key, value in entries:
        type_name, sizes, properties, numbers = _describe(value)
        types[type_name] += 1
        for name, size in (sizes | properties).items():
            widen(name, size, size)
        for name, size in sizes.items():
            totals[name] = totals.get(name, 0) + size
        finite = {name: array[np.isfinite(array)] for name, array in numbers.items()}
        for name, array in finite.items():
            if array.size:
                widen(name, array.min().item(), array.max().item())
        damaged = any(finite[name].size < numbers[name].size for name in numbers)
        for keys, applies in zip(
            notable.values(), (sizes and not any(sizes.values()), damaged, key in seen), strict=True
        ):
            if applies:
                keys.append(key)
        seen.add(key)
        is_sorted, previous = is_sorted and previous <= encode(key), encode(key)

    summary: dict[str, object] = {"entries": types.total()} if keyed else {}
    if types:
        summary["type"] = ", ".join(name if len(types) == 1 else f"{name} ({count})" for name, count in types.items())
    for name, span in spans.items():
        summary[name] = _span(*span)
        if name in totals and types.total() > 1:
            summary[name] = f"{_number(totals[name])} in all, {summary[name]} each"
    if not keyed:
        return summary | ({"with NaN or infinity": "yes"} if notable["with NaN or infinity"] else {})
    summary["sorted"] = "yes" if is_sorted else "no"
    return summary | {name: _examples(keys) for name, keys in notable.items() if keys}


def _is_single_object(name: Filename) -> bool:
    if is_command(name) or split_offset(name)[1] is not None or name == "-":
        return True
    with open_input(Path(name)) as reader:
        return keyless_object(reader) is not None


def summarise_table(rspecifier: Filename, kind: str | None = None) -> dict[str, object]:
    """Facts for people to read. Without ark: or scp:, a file may be an archive, an scp or one object with no key."""
    if is_table_name(rspecifier):
        return _summarise(read_table(rspecifier, kind), keyed=True)
    if _is_single_object(rspecifier):
        return _summarise([("", read_object(rspecifier, kind))], keyed=False)
    return _summarise(read_table(Path(rspecifier), kind), keyed=True)
