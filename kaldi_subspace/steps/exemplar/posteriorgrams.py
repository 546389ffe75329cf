"""A data directory whose features are phone posteriors, and where those came from."""

import json
import logging
from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.sample_rate import note_rate, sample_rate
from kaldi_subspace.io.tables import read_entries
from kaldi_subspace.io.text import write_lines

log = logging.getLogger(__name__)

_VERSION = 1
_SLACK = 0.05  # compression and rounded text move probabilities a little


class Origin(NamedTuple):
    """Posteriors can be compared only if they agree in these. None is unknown."""

    rate: int | None
    network: str | None  # a digest of its final.mdl


def check_rate(data_dir: Path, rate: int | None, wanted: int | None, owner: str) -> None:
    if rate and wanted and rate != wanted:
        raise InputError(
            f"{data_dir}: its sampling rate is {rate} Hz, but that of {owner} is {wanted}; use make-features "
            f"--sample-frequency {wanted} --allow-{'down' if rate > wanted else 'up'}sample true"
        )


def write_origin(data_dir: Path, origin: Origin, phones: list[list[str]]) -> None:
    note_rate(data_dir, origin.rate)
    facts = {"version": _VERSION, "network": origin.network, "columns": phones}
    write_lines(data_dir / "posteriors.json", [json.dumps(facts)])


def _read_network(path: Path) -> str | None:
    if not path.exists():
        return None
    try:
        facts = json.loads(path.read_bytes())
        if (version := int(facts["version"])) <= _VERSION:
            return bytes.fromhex(facts["network"]).hex() or None
    except (ValueError, TypeError, KeyError, OverflowError):
        raise InputError(f"{path}: not a file written by make-posteriorgrams") from None
    raise InputError(f"{path}: has format version {version}, but this program reads up to {_VERSION}; upgrade it")


class Posteriorgrams(DataDir):
    @cached_property
    def origin(self) -> Origin:
        return Origin(sample_rate(self.path), _read_network(self.path / "posteriors.json"))

    def check_origin(self, wanted: Origin, dictionaries: Path) -> None:
        rate, network = self.origin
        check_rate(self.path, rate, wanted.rate, f"the exemplars in {dictionaries}")
        if network and wanted.network and network != wanted.network:
            raise InputError(f"{self.path}: its posteriors are from another network than those in {dictionaries}")

    def read(self, utts: Iterable[str], context: int, num_phones: int | None) -> Iterator[tuple[str, np.ndarray]]:
        """Checked posteriors [T, K]. With no `num_phones`, the first utterance that has frames sets it."""
        scp, short = self.path / "feats.scp", []
        for utt, matrix in read_entries(((utt, self.feats[utt]) for utt in utts), "matrix", str(scp)):
            if len(matrix):
                num_phones = num_phones or matrix.shape[1]
                _check_probabilities(matrix, f"{scp}: {utt}")
                if matrix.shape[1] != num_phones:
                    raise InputError(f"{scp}: {utt} has {matrix.shape[1]} phones, but the exemplars have {num_phones}")
                if len(matrix) < context:
                    short.append((len(matrix), utt))
            yield utt, np.maximum(matrix, 0, dtype=np.float32)
        if short:
            frames, utt = min(short)
            log.warning(
                f"{scp}: {utt} has {frames} frames, fewer than the context of {context}, so its first and last are "
                f"repeated ({len(short)} such utterances)"
            )


def _check_probabilities(matrix: np.ndarray, where: str) -> None:
    with np.errstate(invalid="ignore", over="ignore"):
        good = (matrix >= -_SLACK).all(axis=1) & (np.abs(matrix.sum(axis=1) - 1) <= _SLACK)
    if not good.all():
        raise InputError(
            f"{where}: frame {int(np.argmin(good))} is not a set of probabilities that sum to 1; "
            "make-posteriorgrams turns features into phone posteriors"
        )
