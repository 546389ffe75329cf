"""What kernels use in place of the C library, which does not vectorise, and of BLAS, which is slow on small tiles."""

from typing import Any

import numpy as np

from kaldi_subspace.compiled import inner_kernel
from kaldi_subspace.models.engine.simd import filled, larger, load, rounded, store, times_power_of_two

F = np.float32
U = np.uint64  # an unsigned index spares the test for a negative one
BLOCK = 6  # rows of lanes that fill the registers of AVX2 and of NEON


@inner_kernel
def block_from(start: int, end: int) -> tuple[Any, ...]:
    """BLOCK numbers from `start` on. The last one below `end` is repeated if they run out."""
    a, z = U(start), U(end - 1)
    return a, min(a + U(1), z), min(a + U(2), z), min(a + U(3), z), min(a + U(4), z), min(a + U(5), z)


@inner_kernel
def looked_up(table: np.ndarray, at: tuple[Any, ...]) -> tuple[Any, ...]:
    return U(table[at[0]]), U(table[at[1]]), U(table[at[2]]), U(table[at[3]]), U(table[at[4]]), U(table[at[5]])


@inner_kernel
def multiply_block(
    a: np.ndarray, rows: tuple[Any, ...], b: np.ndarray, first: int, last: int, column: int, start: Any
) -> tuple[Any, ...]:
    """start + a[row, first:last] @ b[first:last, column : column + LANES], for each of BLOCK rows."""
    s0 = s1 = s2 = s3 = s4 = s5 = start
    for k in range(U(first), U(last)):
        lanes = load(b, k, column)
        s0 += a[rows[0], k] * lanes
        s1 += a[rows[1], k] * lanes
        s2 += a[rows[2], k] * lanes
        s3 += a[rows[3], k] * lanes
        s4 += a[rows[4], k] * lanes
        s5 += a[rows[5], k] * lanes
    return s0, s1, s2, s3, s4, s5


@inner_kernel
def multiply_panel(
    a: np.ndarray, start: int, end: int, b: np.ndarray, depth: int, column: int, out: np.ndarray
) -> None:
    """out[: end - start] = a[start:end, :depth] @ b[:depth, column : column + LANES]. `out` holds whole blocks."""
    for first in range(start, end, BLOCK):
        products = multiply_block(a, block_from(first, end), b, 0, depth, column, filled(0))
        for n in range(BLOCK):
            store(out, first - start + n, 0, products[n])


@inner_kernel
def exp_negative(x: Any) -> Any:
    """exp(x) for a float32 or lanes <= 0, to a relative 3e-6 near 0. It never underflows to a slow subnormal."""
    t = larger(x * F(1.44269504), F(-100))
    whole = rounded(t)
    r = t - whole  # 2^t = 2^whole 2^r, with r in [-1/2, 1/2]
    power = F(1) + r * (
        F(0.69314698) + r * (F(0.24022242) + r * (F(0.05550734) + r * (F(0.00967151) + r * F(0.00132647))))
    )
    return times_power_of_two(power, whole)


@inner_kernel
def sum_exponentials(terms: np.ndarray, start: int, end: int, peak: Any) -> Any:
    """The sum of exp(terms[start:end] - peak), in each lane."""
    sums = filled(0)
    for row in range(U(start), U(end)):
        sums += exp_negative(load(terms, row, 0) - peak)
    return sums


@inner_kernel
def add_logs(peaks: np.ndarray, sums: np.ndarray) -> None:
    for n in range(len(peaks)):
        peaks[n] += log_positive(sums[n])


@inner_kernel
def log_positive(x: np.float32) -> np.float32:
    """log(x) for a positive, normal x."""
    bits = F(x).view(np.int32)
    exponent = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23))
    mantissa = np.int32(bits - np.int32(exponent << np.int32(23))).view(np.float32)  # in [1/sqrt 2, sqrt 2)
    s = (mantissa - F(1)) / (mantissa + F(1))
    q = s * s
    return F(exponent) * F(0.69314718) + s * (F(2) + q * (F(2 / 3) + q * (F(2 / 5) + q * F(2 / 7))))
