"""A table as an `.npz` file, one array at a time. Members are named by their keys, so `np.load(path)[key]` works."""

import lzma
import struct
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from urllib.parse import quote

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import atomic_write
from kaldi_subspace.io.bytestream import ByteReader, FormatError
from kaldi_subspace.io.npy import check_key, read_npy, write_npy
from kaldi_subspace.io.text import decode, encode

_KEY_COMMENT = b"key "
_ZIP_FAILURES = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, struct.error, EOFError, OSError, ValueError)
_UNSUPPORTED = (NotImplementedError, RuntimeError, OverflowError)  # such as encrypted members


def _member_for(key: str) -> zipfile.ZipInfo:
    """Zip names are Unicode. A key in another encoding gets an escaped name, and is kept in the member's comment."""
    try:
        key.encode()
    except UnicodeEncodeError:
        member = zipfile.ZipInfo(f"{quote(encode(key))}.npy")
        member.comment = _KEY_COMMENT + encode(key)
        return member
    return zipfile.ZipInfo(f"{key}.npy")


def write_npz(path: Path, arrays: Iterable[tuple[str, np.ndarray]], deflate: bool = False) -> None:
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        for key, array in arrays:
            member = _member_for(key)
            if member.filename in archive.NameToInfo:
                raise InputError(f"{path}: {key}: two keys would share the name {member.filename}")
            member.compress_type = zipfile.ZIP_DEFLATED if deflate else zipfile.ZIP_STORED
            member.file_size = array.nbytes + 4096  # only so that zipfile knows whether it needs 64-bit sizes
            with archive.open(member, "w") as output:
                write_npy(output, array)


def read_npz(path: Path) -> Iterator[tuple[str, np.ndarray]]:
    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
        except _ZIP_FAILURES + _UNSUPPORTED:
            raise InputError(f"{path}: is not an .npz file, or is cut short") from None
        for member in archive.infolist():
            if member.filename.endswith("/"):
                continue
            key = member.filename.removesuffix(".npy")
            if member.comment.startswith(_KEY_COMMENT):
                key = decode(member.comment.removeprefix(_KEY_COMMENT))
            check_key(key, path)
            try:
                with archive.open(member) as source:
                    array = read_npy(ByteReader(source.read))
            except FormatError as error:
                raise InputError(f"{path}: {key}: {error}") from None
            except _ZIP_FAILURES + _UNSUPPORTED as error:
                raise InputError(f"{path}: {key}: cannot be unpacked ({str(error) or 'cut short'})") from None
            yield key, array
