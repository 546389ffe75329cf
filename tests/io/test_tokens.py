from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace import InputError
from kaldi_subspace.io.tokens import read_tokens, write_tokens
from tests.io.samples import assert_same

SYMMETRIC = np.array([[1, 2, 4], [2, 3, 5], [4, 5, 6]], np.float32)
VALUES = [
    ("token", "<Model>"),
    ("integer", -7),
    ("real", 0.375),
    ("boolean", True),
    ("boolean", False),
    ("int_vector", np.array([3, -1], np.int32)),
    ("int_vector", np.zeros(0, np.int32)),
    ("vector", np.array([0.1, -np.inf], np.float32)),
    ("matrix", SYMMETRIC[:2]),
    ("packed", SYMMETRIC),
    ("packed", np.zeros((0, 0), np.float32)),
    ("token", "</Model>"),
]


def write(values, binary=True):
    with write_tokens("model", binary) as writer:
        for method, value in values:
            getattr(writer, method)(value)
    return Path("model").read_bytes()


@pytest.mark.parametrize("binary", [True, False])
def test_round_trip_across_many_buffers(binary):
    write(VALUES * 300, binary)
    with read_tokens("cat model |") as reader:
        assert reader.binary == binary and reader.peek_token() == "<Model>"
        for method, value in VALUES * 300:
            assert_same(getattr(reader, method)(), value)
        assert reader.peek_token() is None


def test_the_binary_layout_is_kaldis():
    written = write([("token", "<A>"), ("integer", 2), ("int_vector", [5]), ("packed", np.array([[1.0, 2], [2, 3]]))])
    assert written == b"\0B<A> \4\2\0\0\0\4\1\0\0\0\5\0\0\0DP \4\2\0\0\0" + np.array([1.0, 2, 3]).tobytes()


def test_a_file_cut_at_every_byte_is_an_error():
    whole = write(VALUES)
    for size in range(len(whole)):
        Path("model").write_bytes(whole[:size])
        with pytest.raises(InputError, match="^model: "), read_tokens("model") as reader:
            for method, value in VALUES:
                assert_same(getattr(reader, method)(), value)


@pytest.mark.parametrize(
    ("content", "method", "message"),
    [
        (b"\0B<A> FV \4\xff\xff\xff\x7f", "vector", "cut short: 8589934588 more bytes"),
        (b"\0B<A> FP \4\xff\xff\xff\x7f", "packed", "cut short"),
        (b"\0B<A> \4\xff\xff\xff\x7f", "count", "cut short"),
        (b"\0B<A> \4\xff\xff\xff\xff", "int_vector", "expected a vector of 32-bit integers"),
        (b"\0B<A> FV \4\0\0\0\0", "matrix", "expected a matrix"),
        (b"\0B<A> <Other> ", "integer", "expected an integer, not '<Other> '"),
        (b"<A> 1.5 ", "integer", "expected an integer, not '1.5'"),
        (b"<A> 2147483648 ", "integer", "'2147483648' does not fit a 32-bit integer"),
        (b"<A> [ 1 2 ]", "packed", "2 values do not make a triangle"),
    ],
)
def test_errors_name_the_file_and_the_last_tag(content, method, message):
    Path("model").write_bytes(content)
    with pytest.raises(InputError, match=f"^model: {message}.* .after <A>.$"), read_tokens("model") as reader:
        reader.expect("<A>")
        getattr(reader, method)()
