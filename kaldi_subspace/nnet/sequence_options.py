"""Options of sequence training."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.options import Options, option


@dataclass(frozen=True)
class SmbrOptions(Options):
    acwt: float = option(0.1, "acoustic scale; give that of make-denlats", above=0, maximum=1000)
    num_epochs: int = option(2, "passes over the data", minimum=1)
    learning_rate: float = option(0.00005, "Adam's peak rate; it warms up, then falls linearly to zero", above=0)
    batch_size: int = option(2048, "fewest frames in a minibatch, which holds whole utterances", minimum=1)
    one_silence_class: bool = option(True, "any silence is right where the reference has one; otherwise none ever is")
    bfloat16: bool = option(False, "multiply matrices in bfloat16: quicker where the processor has it")
    seed: int = option(0, "seed of the shuffling", minimum=0, maximum=2**31 - 1)


@dataclass(frozen=True)
class SmbrDataOptions(Options):
    model_dir: Path | None = option(None, "directory of the network to start from (default: <ali-dir>)")
    held_out_speakers: Path | None = option(
        None, "file of the speakers that choose the epoch (default: those that the network's training held out)"
    )
    max_skipped: float = option(
        0.2, "largest share of utterances that may lack an alignment, or a lattice", minimum=0, maximum=1
    )
