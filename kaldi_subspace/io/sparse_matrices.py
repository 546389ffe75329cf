"""Kaldi's SparseMatrix, as a scipy `csr_array`. Each row is stored with its own dimension."""

import re
from typing import Any

import numpy as np

from kaldi_subspace.io import cells
from kaldi_subspace.io.bytestream import ByteReader, CutShort, FormatError
from kaldi_subspace.io.numerals import offsets_of
from kaldi_subspace.io.posterior import Posterior

_ROWS = re.compile(rb"\s*rows=([0-9]{1,10})(?=\s|$)")
_DIM = re.compile(rb"dim=([0-9]{1,10})\s")


def assemble(rows: Posterior, dims: set[int]) -> Any:
    if len(dims) > 1:
        raise FormatError(f"the sparse matrix has rows of dimension {min(dims)} and of {max(dims)}")
    columns = max(dims, default=0)
    if not 0 <= columns < 2**31 or (len(rows.ids) and not 0 <= rows.ids.min() <= rows.ids.max() < columns):
        raise FormatError(f"the sparse matrix has an index outside its {columns} columns")
    return rows.to_sparse(columns)


def read_binary(reader: ByteReader) -> Any:
    reader.skip(3)  # SM
    header, at_end = cells.take_run(reader)
    if len(header) != 1 or header[0] < 0:
        raise CutShort() if at_end else FormatError("the sparse matrix's header is damaged")
    reader.check_room(13 * int(header[0]))
    dims, rows = set(), []
    for number in range(1, int(header[0]) + 1):
        token = reader.take(3)
        run, at_end = cells.take_run(reader)  # dimension, count, then index and value in turn
        if token != b"SV " or len(run) < 2 or len(run) != 2 + 2 * int(run[1]):
            raise CutShort() if at_end else FormatError(f"row {number} of the sparse matrix is damaged")
        dims.add(int(run[0]))
        rows.append(run[2:])
    items = np.concatenate([np.empty(0, np.int32), *rows])
    offsets = offsets_of([len(row) // 2 for row in rows])
    return assemble(Posterior(offsets, items[0::2].copy(), items[1::2].copy().view(np.float32)), dims)


def parse_text(line: bytes) -> Any:
    header = _ROWS.match(line)
    if not header:
        raise FormatError("a sparse matrix begins with rows=N")
    dims = [int(dim) for dim in _DIM.findall(line)]
    rows = cells.parse_posterior(_DIM.sub(b"", line[header.end() :]))
    if not int(header[1]) == len(dims) == len(rows):
        raise FormatError(f"the sparse matrix has {min(len(dims), len(rows))} whole rows, not {int(header[1])}")
    return assemble(rows, set(dims))


def encode(value: Any, binary: bool) -> bytes:
    if len(getattr(value, "shape", ())) != 2:
        raise FormatError("a sparse matrix is made from a two-dimensional array")
    num_rows, columns = value.shape
    rows = Posterior.from_sparse(Posterior.from_sparse(value).to_sparse(columns))  # sorted, as Kaldi requires
    if not binary:
        frames = (f"dim={columns} {frame}" for frame in cells.format_frames(rows))
        return f"rows={num_rows} {''.join(frames)}\n".encode()
    items = np.split(cells.interleave(rows.ids, rows.weights), 2 * rows.offsets[1:-1]) if num_rows else []
    runs = [cells.to_cells(np.concatenate([[columns, len(row) // 2], row])) for row in items]
    return b"SV ".join([b"SM " + cells.to_cells(np.array([num_rows])), *runs])
