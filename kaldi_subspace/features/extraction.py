"""MFCC and filterbank features through kaldi-native-fbank, which ends the process on options that it cannot use."""

import math
import zlib

import kaldi_native_fbank as knf
import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.options import FeatureOptions
from kaldi_subspace.io.text import encode

_CHUNK_SAMPLES = 1 << 18


class Extractor:
    """Features at `rate` samples a second."""

    def __init__(self, options: FeatureOptions, rate: int) -> None:
        _check_filters(options, rate)
        self.options, self.rate = options, rate
        is_mfcc = options.feature_type == "mfcc"
        self._computer = knf.OnlineMfcc if is_mfcc else knf.OnlineFbank
        self._settings = settings = knf.MfccOptions() if is_mfcc else knf.FbankOptions()
        frames, filters = settings.frame_opts, settings.mel_opts
        frames.samp_freq, frames.dither = rate, 0.0
        frames.frame_length_ms, frames.frame_shift_ms = options.frame_length, options.frame_shift
        frames.preemph_coeff, frames.remove_dc_offset = options.preemphasis_coefficient, options.remove_dc_offset
        frames.window_type, frames.snip_edges = options.window_type, options.snip_edges
        filters.num_bins, filters.low_freq, filters.high_freq = (
            options.num_mel_bins,
            options.low_freq,
            options.high_freq,
        )
        settings.use_energy = is_mfcc if options.use_energy is None else options.use_energy
        own = ("num_ceps", "cepstral_lifter") if is_mfcc else ("use_log_fbank", "use_power")
        for name in ("energy_floor", "raw_energy", "htk_compat", *own):
            setattr(settings, name, getattr(options, name))

    @property
    def frame_shift(self) -> float:
        """In seconds. It is a whole number of samples, so at 22,050 Hz it is not 0.01."""
        return _samples_in(self.options.frame_shift, self.rate) / self.rate

    def resampled(self, samples: np.ndarray, rate: int) -> np.ndarray:
        if rate == self.rate:
            return samples
        flag = "downsample" if rate > self.rate else "upsample"
        if not getattr(self.options, f"allow_{flag}"):
            raise InputError(f"is sampled at {rate} Hz, but the features are for {self.rate} Hz; see --allow-{flag}")
        return resample(samples, rate, self.rate)

    def compute(self, samples: np.ndarray, key: str) -> np.ndarray:
        """[N] samples on the 16-bit scale -> float32 [frames, dim]. `key` seeds the dither, so that runs repeat."""
        computer = self._computer(self._settings)
        random = np.random.default_rng(zlib.crc32(encode(key)))
        for start in range(0, len(samples), _CHUNK_SAMPLES):
            chunk = samples[start : start + _CHUNK_SAMPLES]
            if self.options.dither:
                chunk = chunk + self.options.dither * random.standard_normal(len(chunk), np.float32)
            computer.accept_waveform(self.rate, chunk.tolist())
        computer.input_finished()
        frames = [computer.get_frame(frame) for frame in range(computer.num_frames_ready)]
        return np.array(frames, np.float32).reshape(len(frames), computer.dim)


def resample(samples: np.ndarray, rate: int, new_rate: int) -> np.ndarray:
    from scipy.signal import resample_poly

    return resample_poly(samples.astype(np.float32), new_rate, rate)


def cmvn_stats(feats: np.ndarray) -> np.ndarray:
    """[2, dim + 1]: the sums and then the count in row 0, the sums of squares in row 1."""
    values = feats.astype(np.float64)
    return np.array([[*values.sum(axis=0), len(values)], [*(values**2).sum(axis=0), 0]])


def _samples_in(milliseconds: float, rate: int) -> int:
    return int(rate * milliseconds / 1000)


def _check_filters(options: FeatureOptions, rate: int) -> None:
    window = _samples_in(options.frame_length, rate)
    if window < 4 or _samples_in(options.frame_shift, rate) < 1:
        raise InputError(f"--frame-length or --frame-shift is too short for audio at {rate} Hz")
    low, high = options.low_freq, options.high_freq + (rate / 2 if options.high_freq <= 0 else 0)
    if not low < high <= rate / 2:
        raise InputError(
            f"--low-freq and --high-freq give {low:g} to {high:g} Hz, but audio at {rate} Hz spans 0 to {rate / 2:g}"
        )
    size = 1 << math.ceil(math.log2(window))
    points = np.log1p(np.arange(size // 2) * rate / size / 700)  # in proportion to mels
    edges = np.linspace(math.log1p(low / 700), math.log1p(high / 700), options.num_mel_bins + 2)
    if (np.searchsorted(points, edges[2:]) <= np.searchsorted(points, edges[:-2], "right")).any():
        raise InputError(
            f"--num-mel-bins {options.num_mel_bins} is too many for a window of {window} samples: a filter is empty"
        )
