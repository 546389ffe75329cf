"""Integer vectors, lists of them, integer pairs and Posteriors.

In binary these carry no type: each is a run of five-byte cells, the byte 4 and then a 32-bit value. No key begins with
that byte, so the run is found first, and a layout is accepted only if it uses the run up exactly.
"""

import itertools
import re
from typing import Any

import numpy as np

from kaldi_subspace.io.bytestream import ByteReader, FormatError, shown
from kaldi_subspace.io.numerals import (
    as_float32,
    as_int32,
    format_numbers,
    lengths_of,
    offsets_of,
    parse_integers,
    parse_reals,
)
from kaldi_subspace.io.posterior import Posterior

_NOT_A_WIDTH = bytes(byte != 4 for byte in range(256))
_FRAME = re.compile(rb"\[([^][]*)\]")


def _values_in(cells: bytearray) -> np.ndarray:
    return np.ndarray(len(cells) // 5, np.int32, cells, min(len(cells), 1), (5,))


def take_run(reader: ByteReader) -> tuple[np.ndarray, bool]:
    """The values of the next run of cells, and whether the input ends with it."""
    count, at_end = 0, False
    while not at_end:
        start = reader.position + 5 * count
        widths = reader.buffer[start : start + 5 * max(count, 2048) : 5]
        if (length := widths.translate(_NOT_A_WIDTH).find(1)) >= 0:
            count += length
            break
        count += len(widths)
        at_end = not widths and not reader.grow()
    return _values_in(reader.take(5 * count)).copy(), at_end


def to_cells(values: np.ndarray) -> bytes:
    cells = bytearray(b"\4") * (5 * len(values))
    _values_in(cells)[:] = values
    return bytes(cells)


def _find_groups(run: np.ndarray, width: int) -> tuple[list[int], int]:
    """For a count of groups, each a count of items `width` cells wide: where the groups begin and where they end.

    The end is past the run's if the run is too short.
    """
    counts = run.view(np.uint32).data
    starts, at = [], 1
    try:
        for _ in itertools.repeat(None, counts[0]):
            starts.append(at)
            at += width * counts[at] + 1
    except IndexError:
        return starts[:-1], len(run) + 1
    return starts, at


def _items(run: np.ndarray, starts: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The groups' counts, and their items end to end."""
    positions = np.fromiter(starts, np.intp, len(starts))
    is_item = np.ones(len(run), bool)
    is_item[0] = is_item[positions] = False
    return run[positions], run[is_item]


def _group(counts: np.ndarray, items: np.ndarray, width: int) -> np.ndarray:
    run = np.empty(1 + len(counts) + len(items), np.int32)
    positions = offsets_of(width * counts + 1)[:-1] + 1
    is_item = np.ones(len(run), bool)
    is_item[0] = is_item[positions] = False
    run[0], run[positions], run[is_item] = len(counts), counts, items
    return run


def from_run(run: np.ndarray, kind: str) -> Any:
    """The run as an object of this kind, or None if it does not fit."""
    size = int(run[0])
    if kind in ("int", "float"):
        return None if len(run) != 1 else size if kind == "int" else float(run.view(np.float32)[0])
    if kind == "int-vector":
        return run[1:] if len(run) == size + 1 else None
    if kind == "int-pairs":
        return run[1:].reshape(size, 2) if len(run) == 2 * size + 1 else None
    starts, end = _find_groups(run, 2 if kind == "posterior" else 1)
    if end != len(run):
        return None
    counts, items = _items(run, starts)
    if kind == "posterior":
        return Posterior(offsets_of(counts), items[0::2].copy(), items[1::2].copy().view(np.float32))
    return np.split(items, offsets_of(counts)[1:-1]) if size else []


def _posterior_fit(run: np.ndarray) -> str | None:
    """Whether the run is a "whole" Posterior or the "start" of one, with weights that no small integer spells."""
    starts, end = _find_groups(run, 2)
    if end < len(run):
        return None
    counts, items = _items(run, starts)
    if end > len(run) and np.concatenate([counts, items[0::2]]).view(np.uint32).max(initial=0) >= 1 << 23:
        return None
    weights = items[1::2]
    magnitudes = np.abs(weights[weights != 0].astype(np.int64))
    if not len(magnitudes) or (magnitudes >= 1 << 23).mean() < 0.5:  # as floats, smaller integers are denormal
        return None
    return "whole" if end == len(run) else "start"


def kinds_of_run(run: np.ndarray, at_end: bool) -> list[str]:
    """The kinds that the run may be. At the end of the input, none that might be a longer object cut short."""
    fit = _posterior_fit(run)
    if fit == "whole":
        return ["posterior"]
    if fit == "start" and at_end:
        return []
    if from_run(run, "int-vector") is not None:
        return ["int-vector"]
    candidates = ["int-vector-list", "posterior"] + ["int-pairs"] * (not at_end)
    return [kind for kind in candidates if from_run(run, kind) is not None]


def parse_posterior(line: bytes) -> Posterior:
    if stray := _FRAME.sub(b"", line).strip():
        raise FormatError(f"a posterior's frames are [ id weight ... ], not {shown(stray)}")
    frames = [frame.split() for frame in _FRAME.findall(line)]
    for number, frame in enumerate(frames, 1):
        if len(frame) % 2:
            raise FormatError(f"frame {number} has an id with no weight")
    words = [word for frame in frames for word in frame]
    offsets = offsets_of([len(frame) // 2 for frame in frames])
    return Posterior(offsets, parse_integers(words[0::2]), parse_reals(words[1::2]))


def parse_int_vector_list(line: bytes) -> list[np.ndarray]:
    *vectors, rest = line.split(b";")
    if rest.strip():
        raise FormatError("the last vector of the list has no ; after it")
    return [parse_integers(vector.split()) for vector in vectors]


def parse_int_pairs(line: bytes) -> np.ndarray:
    pairs = [pair.split() for pair in line.split(b";")] if line.strip() else []
    if any(len(pair) != 2 for pair in pairs):
        raise FormatError("expected pairs of integers with ; between them")
    return parse_integers([word for pair in pairs for word in pair]).reshape(-1, 2)


def _spaced(values: np.ndarray) -> str:
    return "".join(f"{value} " for value in values.tolist())


def _as_int_vector(value: Any) -> np.ndarray:
    vector = as_int32(value)
    if vector.ndim != 1:
        raise FormatError(f"an integer vector is needed, not an array of shape {vector.shape}")
    return vector


def encode_int_vector(value: Any, binary: bool) -> bytes:
    vector = _as_int_vector(value)
    return to_cells(np.concatenate([[len(vector)], vector])) if binary else f"{_spaced(vector)}\n".encode()


def encode_int_vector_list(value: Any, binary: bool) -> bytes:
    if not isinstance(value, list | tuple) and not getattr(value, "ndim", 0):
        raise FormatError(f"a list of integer vectors is needed, not this {type(value).__name__}")
    if binary and isinstance(value, np.ndarray) and value.ndim == 2:  # such as a Gaussian selection: all rows at once
        return to_cells(_group(np.full(len(value), value.shape[1]), _as_int_vector(value.ravel()), 1))
    vectors = [_as_int_vector(vector) for vector in value]
    if not binary:
        return "".join([*(f"{_spaced(vector)}; " for vector in vectors), "\n"]).encode()
    counts = np.array([len(vector) for vector in vectors], np.int64)
    return to_cells(_group(counts, np.concatenate([np.empty(0, np.int32), *vectors]), 1))


def encode_int_pairs(value: Any, binary: bool) -> bytes:
    pairs = as_int32(value)
    if pairs.shape != (0,) and pairs.shape[1:] != (2,):
        raise FormatError(f"integer pairs have the shape (N, 2), not {pairs.shape}")
    if binary:
        return to_cells(np.concatenate([[len(pairs)], pairs.ravel()]))
    return ("; ".join(map(_spaced, pairs)) + "\n").encode()


def interleave(ids: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The cells of (id, weight) pairs."""
    items = np.empty(2 * len(ids), np.int32)
    items[0::2], items[1::2] = ids, weights.view(np.int32)
    return items


def format_frames(posterior: Posterior) -> list[str]:
    weights = format_numbers(posterior.weights)
    pairs = [f"{index} {weight} " for index, weight in zip(posterior.ids.tolist(), weights, strict=True)]
    offsets = posterior.offsets.tolist()
    return [f"[ {''.join(pairs[offsets[frame] : offsets[frame + 1]])}] " for frame in range(len(posterior))]


def _as_posterior(value: Any) -> Posterior:
    if isinstance(value, Posterior):
        return value
    if not isinstance(value, list | tuple):
        return Posterior.from_sparse(value if hasattr(value, "tocsr") else as_float32(value))
    try:
        pairs = [(index, weight) for frame in value for index, weight in frame]
    except (TypeError, ValueError):
        raise FormatError("a posterior given as a list has, for each frame, a list of (id, weight)") from None
    offsets = offsets_of([len(frame) for frame in value])
    return Posterior(offsets, as_int32([index for index, _ in pairs]), as_float32([weight for _, weight in pairs]))


def encode_posterior(value: Any, binary: bool) -> bytes:
    posterior = _as_posterior(value)
    ids, weights = _as_int_vector(posterior.ids), as_float32(posterior.weights)
    if ids.shape != weights.shape:
        raise FormatError(f"the posterior has {len(ids)} ids and {weights.size} weights")
    counts = lengths_of(posterior.offsets, len(ids), "a posterior's offsets")
    if binary:
        return to_cells(_group(counts, interleave(ids, weights), 2))
    return "".join([*format_frames(Posterior(offsets_of(counts), ids, weights)), "\n"]).encode()
