"""Options of the commands that convert tables."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.kinds import COMPRESSIONS, KINDS
from kaldi_subspace.options import Options, option


@dataclass(frozen=True)
class KindOptions(Options):
    kind: str | None = option(None, "what the table holds (default: each value decides)", choices=tuple(KINDS))


@dataclass(frozen=True)
class CompressOptions(Options):
    compress: str | None = option(
        None, "store matrices with loss; CM is Kaldi's choice for features (default: exact)", choices=COMPRESSIONS
    )


@dataclass(frozen=True)
class NpzOptions(Options):
    deflate: bool = option(False, "compress the .npz without loss, as numpy.savez_compressed does")


@dataclass(frozen=True)
class PhoneOptions(Options):
    per_frame: bool = option(False, "write a phone for each frame")
    write_lengths: bool = option(False, "write each phone with its number of frames")
    ctm_output: bool = option(False, "write CTM lines, to a file or - in place of a table")
    frame_shift: float = option(0.01, "seconds from one frame to the next, for CTM", above=0, maximum=10)
    names: bool = option(False, "write the phones' names from <ali-dir>/phones.txt in place of their ids")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.per_frame + self.write_lengths + self.ctm_output > 1:
            raise InputError("give only one of --per-frame, --write-lengths and --ctm-output")
        if self.names and self.write_lengths:
            raise InputError("--write-lengths writes pairs of integers; for names with times, use --ctm-output")


@dataclass(frozen=True)
class LatticeScaleOptions(Options):
    acoustic_scale: float = option(0.1, "scale on acoustic costs", minimum=0, maximum=1e6)
    lm_scale: float = option(1.0, "scale on graph costs", minimum=0, maximum=1e6)


@dataclass(frozen=True)
class TransformOptions(Options):
    transform_dir: Path | None = option(None, "directory of the speakers' trans.JOB (default: no transforms)")
