"""Options of MFCC and filterbank features. Their names are those of Kaldi's `conf/mfcc.conf` and `conf/fbank.conf`."""

from dataclasses import dataclass

from kaldi_subspace.errors import InputError
from kaldi_subspace.options import Options, option

WINDOWS = ("povey", "hamming", "hanning", "sine", "blackman", "rectangular")


@dataclass(frozen=True)
class FeatureOptions(Options):
    feature_type: str = option("mfcc", "cepstra, or the mel filterbank's outputs", choices=("mfcc", "fbank"))
    sample_frequency: float | None = option(
        None, "sampling rate in Hz (default: that of the first recording)", minimum=100, maximum=1e6
    )
    allow_downsample: bool = option(False, "resample audio of a higher rate")
    allow_upsample: bool = option(False, "resample audio of a lower rate")
    frame_length: float = option(25.0, "window in milliseconds", above=0, maximum=1000)
    frame_shift: float = option(10.0, "milliseconds from one frame to the next", above=0, maximum=1000)
    snip_edges: bool = option(True, "make only the frames that lie wholly within the audio")
    dither: float = option(1.0, "standard deviation of added noise, in 16-bit steps", minimum=0, maximum=32768)
    preemphasis_coefficient: float = option(0.97, "pre-emphasis", minimum=0, maximum=1)
    remove_dc_offset: bool = option(True, "subtract each frame's mean")
    window_type: str = option("povey", "shape of the window", choices=WINDOWS)
    num_mel_bins: int = option(23, "number of mel filters", minimum=3, maximum=10000)
    low_freq: float = option(20.0, "lower edge of the filters in Hz", minimum=0)
    high_freq: float = option(0.0, "upper edge of the filters in Hz; 0 or less counts from half the sampling rate")
    use_energy: bool | None = option(
        None, "log energy: mfcc has it for C0, fbank as a first column (default: true for mfcc, false for fbank)"
    )
    energy_floor: float = option(0.0, "floor on that energy", minimum=0, maximum=1e30)
    raw_energy: bool = option(True, "take that energy before pre-emphasis and the window")
    htk_compat: bool = option(False, "put the energy or C0 last")
    num_ceps: int = option(13, "mfcc: number of cepstra, with C0", minimum=1)
    cepstral_lifter: float = option(22.0, "mfcc: liftering constant; 0 has none", minimum=0, maximum=1e6)
    use_log_fbank: bool = option(True, "fbank: take logarithms")
    use_power: bool = option(True, "fbank: filter the power spectrum, not the magnitude")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.feature_type == "mfcc" and self.num_ceps > self.num_mel_bins:
            raise InputError(f"--num-ceps {self.num_ceps} is above --num-mel-bins {self.num_mel_bins}")
