"""Kaldi's tables: iterate, look up by key, write."""

from collections.abc import Generator, Iterable, Mapping
from typing import Any

from kaldi_subspace.io.archives import read_archive
from kaldi_subspace.io.decoding import Decoder
from kaldi_subspace.io.lookup import Table, table_for
from kaldi_subspace.io.objects import ObjectReader
from kaldi_subspace.io.scripts import Entry, parse_script, read_script
from kaldi_subspace.io.specifiers import parse_rspecifier, parse_wspecifier
from kaldi_subspace.io.streams import Filename, name_of
from kaldi_subspace.io.writing import TableWriter


def read_table(
    rspecifier: Filename, kind: str | None = None, *, allow_pipes: bool = True
) -> Generator[tuple[str, Any], None, None]:
    """Iterate over a table's (key, value) pairs, in order. Damage or a failed command raises `InputError`.

    `rspecifier` is as in Kaldi: `ark:feats.ark`, `scp:feats.scp`, `ark:gunzip -c ali.1.gz |`. A `Path` is a plain
    file: an scp if its name ends in `.scp`, and otherwise an archive.

    `kind` says what the values must be: matrix, vector, double-matrix, double-vector, sparse-matrix, int-vector,
    int-vector-list, int-pairs, posterior, lattice, wave, int, float or tokens. By default the bytes decide.

    Specifiers and scp files can run shell commands. For files from strangers, pass `allow_pipes=False`.
    """
    specifier, decoder = parse_rspecifier(rspecifier), Decoder(kind)
    if not specifier.is_scp:
        return read_archive(specifier, decoder, allow_pipes)
    entries = parse_script(specifier.rxfilename, allow_pipes)
    return read_script(ObjectReader(decoder, allow_pipes), entries, name_of(specifier.rxfilename), specifier.permissive)


def read_entries(
    entries: Iterable[tuple[str, str]] | Mapping[str, str], kind: str | None, source: str, *, allow_pipes: bool = True
) -> Generator[tuple[str, Any], None, None]:
    """Iterate over some of an scp's entries, given as (key, location). `source` names the scp in errors."""
    pairs = entries.items() if isinstance(entries, Mapping) else entries
    objects = ObjectReader(Decoder(kind), allow_pipes)
    return read_script(objects, (Entry(key, location) for key, location in pairs), str(source))


def open_table(rspecifier: Filename, kind: str | None = None, *, allow_pipes: bool = True) -> Table:
    """Open a table as a read-only mapping, which is also a context manager. Keys must be unique.

    The arguments are as for `read_table`. The table may be used in forked and spawned workers.
    """
    return table_for(parse_rspecifier(rspecifier), kind, allow_pipes)


def write_table(
    wspecifier: Filename, kind: str | None = None, *, compress: str | None = None, allow_pipes: bool = True
) -> TableWriter:
    """Open a table for `writer[key] = value`, as a context manager. A failed write leaves no file.

    `wspecifier` is as in Kaldi: `ark:feats.ark`, `ark,t:-`, `ark,scp:feats.ark,feats.scp`, `ark:| gzip -c > a.gz`.
    A `Path` is a binary archive. A file whose name ends in `.gz` is gzipped.

    `kind` is as for `read_table`; by default each value's type decides. `compress` stores matrices with loss:
    "CM" is Kaldi's choice for features, "CM2" takes two bytes a value and "CM3" one.
    """
    return TableWriter(parse_wspecifier(wspecifier), kind, compress, allow_pipes)
