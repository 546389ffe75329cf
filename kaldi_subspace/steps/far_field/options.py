"""Options of the far-field stages."""

import math
from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.options import Options, option
from kaldi_subspace.steps.preparation.options import ChannelOptions


@dataclass(frozen=True)
class SimulationOptions(ChannelOptions):
    rooms: tuple[Path, ...] = option((), "impulse responses, as audio files; the speakers take them in turn")
    snrs: tuple[float, ...] = option((), "signal-to-noise ratios in dB; the utterances take them in turn")
    noises: tuple[Path, ...] = option((), "recordings to draw the noise from; with none, it is Gaussian")
    noise_color: str = option("pink", "spectrum of the Gaussian noise", choices=("white", "pink", "brown"))
    num_copies: int = option(1, "distant copies of each utterance, each in the next room", minimum=1, maximum=1000)
    prefix: str = option("far", "copy 1's ids begin with PREFIX1-; if empty, the one copy keeps its ids")
    seed: int = option(0, "seed of the noise", minimum=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.rooms and not self.snrs:
            raise InputError("give --rooms, --snrs or both")
        if self.noises and not self.snrs:
            raise InputError("--noises needs --snrs")
        if not all(math.isfinite(snr) and abs(snr) <= 200 for snr in self.snrs):
            raise InputError("--snrs must be numbers from -200 to 200, separated by commas")
        if any(character.isspace() for character in self.prefix):
            raise InputError(f"--prefix {self.prefix!r} has white space, which an id cannot")
        if not self.prefix and self.num_copies > 1:
            raise InputError(f"--num-copies {self.num_copies} needs a --prefix, to tell the copies apart")


@dataclass(frozen=True)
class PairingOptions(Options):
    utt_map: Path | None = option(
        None, "lines of '<distant-utt> <close-talk-utt>' (default: the ids are the same, and so are the lengths)"
    )
    length_tolerance: int | None = option(
        None, "frames by which twins may differ; the longer is cut (default: 4 with --utt-map, otherwise 0)", minimum=0
    )
