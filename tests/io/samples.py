"""Random values of every kind, and an exact comparison of them."""

import dataclasses
import io

import numpy as np
from scipy import sparse

from kaldi_subspace import CompactLattice, Lattice
from kaldi_subspace.io.encoding import Encoder
from kaldi_subspace.io.posterior import Posterior
from kaldi_subspace.io.wave import Wave


def offsets(lengths):
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def reals(rng, shape, dtype=np.float32):
    return (rng.standard_normal(shape) * 10.0 ** rng.integers(-6, 6, shape)).astype(dtype)


def integers(rng, shape, low=-(2**31), high=2**31):
    return rng.integers(low, high, shape).astype(np.int32)


def matrix(rng, size, dtype=np.float32):
    return reals(rng, (size, rng.integers(1, 5) if size else 0), dtype)


def posterior(rng, size):
    counts = rng.integers(0, 4, size)
    counts[:1] = 2
    return Posterior(offsets(counts), integers(rng, counts.sum(), 0, 50), rng.random(counts.sum(), np.float32))


def sparse_matrix(rng, size):
    dense = reals(rng, (size, 7 if size else 0))
    return sparse.csr_array(dense * (rng.random(dense.shape) < 0.4))


def lattice(rng, size, compact=False):
    """Every state lies on a path to the last, which is final."""
    source = np.sort(np.concatenate([np.arange(size - 1), rng.integers(0, size - 1, size) if size > 1 else []]))
    source = source.astype(np.int32)
    target = np.where(np.diff(source, prepend=-1), source + 1, rng.integers(source + 1, size)).astype(np.int32)
    is_final = rng.random(size) < 0.3
    is_final[-1:] = True
    finals = np.where(is_final, reals(rng, (2, size)), np.inf).astype(np.float32)
    labels, costs = integers(rng, (2, len(source)), 0, 90), reals(rng, (2, len(source)))
    start = 0 if size else -1
    if not compact:
        return Lattice(start, source, target, *labels, *costs, *finals)
    lengths = rng.integers(0, 4, len(source)), rng.integers(0, 3, size) * is_final
    strings, final_strings = ((offsets(each), integers(rng, each.sum(), 1, 90)) for each in lengths)
    return CompactLattice(start, source, target, labels[0], *costs, *strings, *finals, *final_strings)


def wave(rng, size):
    shape = (size, 2) if size % 2 else (size,)
    return Wave(8000, rng.integers(-32768, 32768, shape).astype(np.int16))


# Each sample's kind, and its maker: a function of a generator and a size.
SAMPLES = {
    "matrix": ("matrix", matrix),
    "vector": ("vector", reals),
    "double-matrix": ("double-matrix", lambda rng, size: matrix(rng, size, np.float64)),
    "double-vector": ("double-vector", lambda rng, size: reals(rng, size, np.float64)),
    "sparse-matrix": ("sparse-matrix", sparse_matrix),
    "int-vector": ("int-vector", integers),
    "int-vector-list": ("int-vector-list", lambda rng, n: [integers(rng, (row + 2) % 4, 1, 99) for row in range(n)]),
    "int-pairs": ("int-pairs", lambda rng, size: integers(rng, (size, 2), 40, 99)),
    "posterior": ("posterior", posterior),
    "lattice": ("lattice", lattice),
    "compact-lattice": ("lattice", lambda rng, size: lattice(rng, size, compact=True)),
    "wave": ("wave", wave),
    "int": ("int", lambda rng, size: int(integers(rng, ()))),
    "float": ("float", lambda rng, size: int(rng.integers(-999, 999)) / 8),
    "tokens": ("tokens", lambda rng, size: [["RIFF", "naïve", "12", "["][index] for index in rng.integers(0, 4, size)]),
}


def sample_table(name, sizes=(5, 0, 1, 3), seed=0):
    """The sample's kind, and a value of each size by key."""
    kind, make = SAMPLES[name]
    rng = np.random.default_rng(seed)
    return kind, {f"utt{index}": make(rng, size) for index, size in enumerate(sizes)}


def archive_bytes(table, kind=None, binary=True, compress=None):
    encoder, output = Encoder(kind, binary, compress), io.BytesIO()
    for key, value in table.items():
        output.writelines([key.encode(), b" ", *encoder.encode(value)])
    return output.getvalue()


def parts(value):
    if dataclasses.is_dataclass(value):
        return list(vars(value).values())
    return [value.toarray()] if sparse.issparse(value) else value


def assert_same(actual, expected, rtol=0):
    """Equal types, shapes, dtypes and values. An empty lattice has no type in text."""
    if isinstance(expected, Lattice | CompactLattice) and not expected.num_states:
        assert (actual.start, actual.num_states, actual.num_arcs) == (-1, 0, 0)
        return
    assert type(actual) is type(expected)
    if isinstance(expected, dict):
        assert list(actual) == list(expected)
        actual, expected = list(actual.values()), list(expected.values())
    actual, expected = parts(actual), parts(expected)
    if isinstance(expected, list | tuple):
        for left, right in zip(actual, expected, strict=True):
            assert_same(left, right, rtol)
    elif isinstance(expected, np.ndarray):
        np.testing.assert_allclose(actual, expected, rtol=rtol * (expected.dtype.kind == "f"), strict=True)
    else:
        np.testing.assert_equal(actual, expected)
