"""Options of the stages that start from audio."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.options import Options, option


@dataclass(frozen=True)
class ChannelOptions(Options):
    channel: int | None = option(None, "channel to take, from 0 (default: the audio must be mono)", minimum=0)


@dataclass(frozen=True)
class StorageOptions(ChannelOptions):
    feat_dir: Path | None = option(None, "where the archives go (default: <data>/data)")
    compress: bool = option(True, "store a byte a value, as Kaldi's recipes do")


@dataclass(frozen=True)
class LangOptions(Options):
    arpa: Path | None = option(None, "language model, plain or gzipped (default: estimated from the transcripts)")
    lm_order: int = option(2, "order of the estimated language model", minimum=1, maximum=5)
    silence_phone: str = option("SIL", "the phone that may stand between words; added if the lexicon lacks it")
    noise_phones: tuple[str, ...] = option(
        ("SPN", "NSN"), "further phones that are not speech, if the lexicon has them"
    )
    silence_prob: float = option(0.5, "probability of silence between words", minimum=0.001, maximum=0.999)
    oov: str = option("<UNK>", "the word that stands for unknown ones; added as SPN if the lexicon lacks it")


@dataclass(frozen=True)
class MonophoneOptions(Options):
    num_gauss: int = option(1000, "Gaussians to grow to, where the frames allow", minimum=1)
    num_iters: int = option(20, "rounds of alignment and estimation", minimum=1)
    norm_vars: bool = option(False, "normalise each speaker's variances as well as the means")
    beam: float = option(10.0, "beam of the alignment", above=0)
    retry_beam: float = option(100.0, "beam of a second try", above=0)
    max_skipped: float = option(
        0.2,
        "largest share of utterances that may fail to align, and of words that may be unknown",
        minimum=0,
        maximum=1,
    )
