"""Scores every state or substate over each frame's selected components."""

import numpy as np

from kaldi_subspace.compiled import vector_kernel
from kaldi_subspace.models.engine.vector_math import exp_negative, log_positive

UNIT_TILE = 512
_FRAME_TILE = 16  # 16 frames x 15 components x 512 units stay in the second-level cache


@vector_kernel
def _sum_components(
    terms: np.ndarray,
    shared: np.ndarray,
    selected: np.ndarray,
    constants: np.ndarray,
    total: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[u] = log sum_k exp(terms[k, u] + shared[k] + constants[selected[k], u]). `terms` and `total` are scratch."""
    units = len(out)
    for u in range(units):
        out[u], total[u] = -np.inf, 0
    for k in range(len(selected)):
        i, offset = selected[k], shared[k]
        for u in range(units):
            term = terms[k, u] + constants[i, u] + offset
            terms[k, u] = term
            out[u] = term if term > out[u] else out[u]
    for k in range(len(selected)):
        for u in range(units):
            total[u] += exp_negative(terms[k, u] - out[u])
    for u in range(units):
        out[u] += log_positive(total[u])


@vector_kernel
def score_shared_vectors(
    z: np.ndarray,
    shared: np.ndarray,
    selection: np.ndarray,
    vectors: np.ndarray,
    constants: np.ndarray,
    out: np.ndarray,
) -> None:
    """Units with one vector for all components. `out` is [T, tiles x U'].

    `z` is [T K, S]. `vectors` [tiles, S, U'] and `constants` [tiles, I, U'] hold the units a tile at a time.
    """
    frames, width = selection.shape
    tiles, _, units = vectors.shape
    terms, total = np.empty((_FRAME_TILE * width, units), np.float32), np.empty(units, np.float32)
    for tile in range(tiles):
        for start in range(0, frames, _FRAME_TILE):
            count = min(_FRAME_TILE, frames - start)
            np.dot(z[start * width : (start + count) * width], vectors[tile], terms[: count * width])
            for t in range(start, start + count):
                own, row = (
                    terms[(t - start) * width : (t - start + 1) * width],
                    out[t, tile * units : (tile + 1) * units],
                )
                _sum_components(own, shared[t * width : (t + 1) * width], selection[t], constants[tile], total, row)


@vector_kernel
def score_own_vectors(
    z: np.ndarray,
    shared: np.ndarray,
    selection: np.ndarray,
    offsets: np.ndarray,
    states: np.ndarray,
    vectors: np.ndarray,
    constants: np.ndarray,
) -> np.ndarray:
    """[T, J], for states with a vector in some components: `states` and `vectors` list them from `offsets[i]` on."""
    frames, width = selection.shape
    count = constants.shape[1]
    out, total = np.empty((frames, count), np.float32), np.empty(count, np.float32)
    terms = np.empty((width, count), np.float32)
    for t in range(frames):
        terms.fill(0)
        for k in range(width):
            i, c = selection[t, k], t * width + k
            for pair in range(offsets[i], offsets[i + 1]):
                product = np.float32(0)
                for s in range(z.shape[1]):
                    product += z[c, s] * vectors[pair, s]
                terms[k, states[pair]] = product
        _sum_components(terms, shared[t * width : (t + 1) * width], selection[t], constants, total, out[t])
    return out
