"""Options of the networks and of their training."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.options import Options, option

NETWORK_TYPES = ("dnn", "tdnn", "lstm", "blstm")


@dataclass(frozen=True)
class NetworkOptions(Options):
    """The shape of a network. It is stored with the weights."""

    network_type: str = option("dnn", "feed-forward, time-delay, recurrent or bidirectional", choices=NETWORK_TYPES)
    num_layers: int = option(4, "hidden layers", minimum=1, maximum=200)
    hidden_dim: int = option(
        1024, "units in a hidden layer; a blstm has half in each direction", minimum=2, maximum=100_000
    )
    splice: int | None = option(
        None, "input frames on each side of a frame (default: 5 for a dnn, otherwise 2)", minimum=0, maximum=1000
    )
    chunk_width: int | None = option(
        None, "consecutive frames in a training example (default: 1 for a dnn, 16 for a tdnn, otherwise 32)", minimum=1
    )
    chunk_context: int = option(16, "frames that an lstm reads before a chunk, and a blstm after it too", minimum=0)
    front_end_layers: int | None = option(
        None,
        "further hidden layers that first enhance the spliced input (default: 2 with --clean-feats, otherwise 0)",
        minimum=0,
        maximum=200,
    )


@dataclass(frozen=True)
class JointOptions(Options):
    clean_feats: Path | None = option(
        None, "data directory of close-talk or projected features, which the front end learns to give (default: none)"
    )
    alpha: float = option(0.3, "with --clean-feats: the loss is squared error + alpha x cross-entropy", above=0)
    front_end_epochs: int = option(1, "with --clean-feats: passes that first train the front end alone", minimum=0)


@dataclass(frozen=True)
class TrainingOptions(Options):
    num_epochs: int = option(8, "passes over the data", minimum=1)
    learning_rate: float = option(0.002, "AdamW's peak rate; it warms up, then falls linearly to zero", above=0)
    weight_decay: float = option(0.05, "AdamW's decay of the weight matrices", minimum=0)
    dropout: float = option(0.0, "share of the hidden units dropped in training", minimum=0, maximum=0.9)
    batch_size: int = option(512, "frames in a minibatch", minimum=1)
    buffer_frames: int = option(1_000_000, "frames held in memory and shuffled together", minimum=1)
    bfloat16: bool = option(False, "multiply matrices in bfloat16: quicker where the processor has it")
    seed: int = option(0, "seed of the initial weights, the shuffling and dropout", minimum=0, maximum=2**31 - 1)


@dataclass(frozen=True)
class DeviceOptions(Options):
    device: str = option("auto", "cpu, cuda, cuda:N or mps; auto takes a CUDA GPU where there is one")
    num_threads: int | None = option(None, "CPU threads (default: OMP_NUM_THREADS, or one for each core)", minimum=1)
