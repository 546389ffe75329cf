"""float32 exp and log that the compiler can vectorise, which it cannot do with the C library's."""

import numpy as np

from kaldi_subspace.compiled import vector_kernel

F = np.float32


@vector_kernel
def exp_negative(x: np.float32) -> np.float32:
    """exp(x) for x <= 0, to a relative 3e-6 near 0. It never underflows to a slow subnormal."""
    t = x * F(1.44269504)
    t = t if t > F(-100) else F(-100)
    whole = np.rint(t)
    r = t - whole  # 2^t = 2^whole 2^r, with r in [-1/2, 1/2]
    power = F(1) + r * (
        F(0.69314698) + r * (F(0.24022242) + r * (F(0.05550734) + r * (F(0.00967151) + r * F(0.00132647))))
    )
    return power * np.int32((np.int32(whole) + np.int32(127)) << np.int32(23)).view(np.float32)


@vector_kernel
def log_positive(x: np.float32) -> np.float32:
    """log(x) for a positive, normal x."""
    bits = F(x).view(np.int32)
    exponent = np.int32(np.int32(bits - np.int32(0x3F3504F3)) >> np.int32(23))
    mantissa = np.int32(bits - np.int32(exponent << np.int32(23))).view(np.float32)  # in [1/sqrt 2, sqrt 2)
    s = (mantissa - F(1)) / (mantissa + F(1))
    q = s * s
    return F(exponent) * F(0.69314718) + s * (F(2) + q * (F(2 / 3) + q * (F(2 / 5) + q * F(2 / 7))))
