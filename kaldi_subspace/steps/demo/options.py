"""Options of the demo."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.options import Options, option

FAMILIES = ("mfa", "sgmm", "plda", "bshmm")


@dataclass(frozen=True)
class DemoOptions(Options):
    corpus: Path | None = option(None, "your own recordings, transcripts and lexicon.txt (default: synthetic speech)")
    families: tuple[str, ...] = option(FAMILIES, "the families to compare with the GMM")
    test_share: float = option(0.25, "share of the speakers to test on", above=0, maximum=0.9)
    num_voices: int = option(48, "synthetic speech: number of voices", minimum=2, maximum=48)
    num_utterances: int = option(14, "synthetic speech: utterances by each voice", minimum=1, maximum=999)
    seed: int = option(0, "seed of the synthetic speech, and of the choice of test speakers", minimum=0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if unknown := [family for family in self.families if family not in FAMILIES]:
            raise InputError(f"--families must be among {', '.join(FAMILIES)}, not {unknown[0]}")
