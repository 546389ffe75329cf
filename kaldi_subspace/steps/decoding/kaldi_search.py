"""The search done by Kaldi's `latgen-faster-mapped`, on log-likelihoods that we pipe to it."""

import contextlib
import logging
import re
import shlex
import struct
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.options import SearchOptions
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.atomic import check_room
from kaldi_subspace.io.lattice import CompactLattice
from kaldi_subspace.io.tables import read_table
from kaldi_subspace.io.text import decode, encode
from kaldi_subspace.io.tokens import write_tokens

log = logging.getLogger(__name__)

PROGRAM = "latgen-faster-mapped"
_PARTIAL = re.compile(r"Outputting partial output for utterance (\S+) ")
_NARROWED = re.compile(r"Determinization finished earlier than the beam for utterance (\S+)")
_LARGEST_INT = 2**31 - 1


class Scores(NamedTuple):
    """What either decoder takes."""

    utterance: str
    num_frames: int
    blocks: Iterator[np.ndarray]  # finite float32 [t, pdfs], in frame order


class Found(NamedTuple):
    """What either decoder gives."""

    utterance: str
    lattice: CompactLattice
    reached_final: bool
    narrowed: bool  # the lattice beam, to fit determinisation into memory


def search_with_kaldi(
    scores: Iterable[Scores], graph: Path, transitions: TransitionModel, options: SearchOptions, work_dir: Path
) -> Iterator[Found]:
    """Kaldi gives no lattice for an utterance with no frames, or in which every path died."""
    max_active = min(max(options.max_active, 2), _LARGEST_INT)
    with tempfile.TemporaryDirectory(prefix=".search-", dir=work_dir) as temporary:
        model, lattices, messages = (Path(temporary, name).absolute() for name in ("final.mdl", "lat.ark", "log"))
        with write_tokens(model) as writer:
            transitions.write(writer)
        command = [
            PROGRAM,
            f"--acoustic-scale={options.acwt}",
            f"--beam={options.beam}",
            f"--lattice-beam={max(options.lattice_beam, 0.01)}",
            f"--max-active={max_active}",
            f"--min-active={min(options.min_active, max_active)}",
            *("--allow-partial=true", str(model), str(graph.absolute()), "ark:-", "ark:-"),
        ]
        log.info("%s", shlex.join(command))
        with lattices.open("wb") as output, messages.open("wb") as errors:
            status = _feed(
                subprocess.Popen(command, stdin=subprocess.PIPE, stdout=output, stderr=errors), scores, transitions
            )
        text = decode(messages.read_bytes())
        # It also exits with 1 when it ran well but had no utterance to decode.
        if status != 0 and not (status == 1 and "Done 0 utterances" in text):
            check_room(lattices)
            lines = [line for line in text.splitlines() if line.startswith(("ERROR", "ASSERTION"))] or text.splitlines()
            raise InputError(f"{PROGRAM} failed with status {status}: {lines[-1] if lines else 'it printed nothing'}")
        partial, narrowed = set(_PARTIAL.findall(text)), set(_NARROWED.findall(text))
        for utterance, lattice in read_table(lattices, "lattice"):
            yield Found(utterance, lattice, utterance not in partial, utterance in narrowed)


def _feed(process: subprocess.Popen[bytes], scores: Iterable[Scores], transitions: TransitionModel) -> int:
    assert process.stdin is not None
    try:
        with contextlib.suppress(BrokenPipeError), process.stdin:
            for entry in scores:
                _write_matrix(process.stdin, entry, transitions.num_pdfs)
        return process.wait()
    finally:
        process.kill()
        process.wait()


def _write_matrix(pipe: IO[bytes], scores: Scores, num_pdfs: int) -> None:
    """An archive entry, written a block at a time."""
    if scores.num_frames:
        pipe.write(encode(scores.utterance) + b" \0BFM " + struct.pack("<bibi", 4, scores.num_frames, 4, num_pdfs))
        for block in scores.blocks:
            pipe.write(np.ascontiguousarray(block, np.float32).data)
