"""Writing a table in any order, with an scp in the order that Kaldi needs."""

import dataclasses
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kaldi_subspace.io.specifiers import parse_wspecifier
from kaldi_subspace.io.streams import open_output
from kaldi_subspace.io.tables import write_table
from kaldi_subspace.io.writing import TableWriter


@contextmanager
def write_with_sorted_scp(wspecifier: str, kind: str) -> Iterator[TableWriter]:
    """As `write_table`, but the scp of `ark,scp:` is sorted as by `LC_ALL=C sort`."""
    specifier = parse_wspecifier(wspecifier)
    if specifier.ark is None or specifier.scp is None:
        with write_table(wspecifier, kind) as writer:
            yield writer
        return
    with open_output(specifier.scp, True) as scp, tempfile.TemporaryDirectory() as scratch:
        unsorted = Path(scratch, "unsorted.scp")
        with TableWriter(dataclasses.replace(specifier, scp=unsorted), kind, None, True) as writer:
            yield writer
        scp.write(b"".join(sorted(unsorted.read_bytes().splitlines(keepends=True))))
