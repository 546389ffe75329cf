"""Options that several stages share."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.options import Options, option


@dataclass(frozen=True)
class JobOptions(Options):
    nj: int = option(1, "number of parallel jobs", minimum=1)
    cmd: str | None = option(None, "run.pl, queue.pl or slurm.pl, with its options (default: local processes)")


@dataclass(frozen=True)
class RunOptions(Options):
    """How a training stage runs. None of these changes the model."""

    stage: int | None = option(
        None, "redo the work from this iteration; 0 or less starts afresh (default: go on from the last finished one)"
    )
    max_skipped: float = option(
        0.2, "largest share of utterances that may lack a usable alignment", minimum=0, maximum=1
    )
    cleanup: bool = option(True, "remove the cached frames and each iteration's model at the end")


@dataclass(frozen=True)
class RealignOptions(Options):
    realign_iters: tuple[int, ...] = option(
        (), "realign after each of these numbers of the family's own iterations, or of a network's epochs"
    )
    realign_acwt: float = option(0.1, "acoustic scale of realignment", above=0, maximum=1000)
    realign_beam: float = option(10.0, "beam of realignment; a second try has four times this", above=0)


NO_REALIGNMENT = RealignOptions()


@dataclass(frozen=True)
class UbmChoice(Options):
    ubm: Path | None = option(None, "final.ubm, from train-ubm or from Kaldi (default: train one)")


@dataclass(frozen=True)
class SpeakerVectorOptions(Options):
    spk_vecs: str | None = option(None, "rspecifier of an SGMM's speaker vectors (default: none)")
    utt2spk: Path | None = option(None, "the utt2spk file for --spk-vecs (default: vectors are keyed by utterance)")


@dataclass(frozen=True)
class InfoOptions(Options):
    json: bool = option(False, "print JSON")
