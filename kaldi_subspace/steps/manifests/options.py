"""Options of the lhotse commands."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.options import Options, option


@dataclass(frozen=True)
class ExportOptions(Options):
    frame_shift: float | None = option(
        None, "milliseconds between the features' frames (default: from <data>/frame_shift, or else 10)", above=0
    )
    sample_frequency: int = option(16000, "the sampling rate to state when <data> has no wav.scp", minimum=100)


@dataclass(frozen=True)
class ImportOptions(Options):
    features: bool = option(True, "copy the cuts' features, if they have any, and make CMVN statistics")
    compress: bool = option(False, "store those features in a byte a value")


@dataclass(frozen=True)
class LabelOptions(Options):
    ali_dir: Path | None = option(None, "alignment directory, for pdf_ids and the phones (default: none)")
    targets: str | None = option(
        None, "targets directory or rspecifier of Posteriors, for target_ids and target_weights (default: none)"
    )
    frame_shift: float = option(10.0, "milliseconds between frames, for cuts that have no features", above=0)
    max_skipped: float = option(0.2, "largest share of supervisions that may lack labels", minimum=0, maximum=1)
