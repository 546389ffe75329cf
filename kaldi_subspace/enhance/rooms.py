"""Distant speech made from close-talk speech, sample for sample: a room's impulse response, and noise."""

import numpy as np
from scipy import fft

_SLOPES = {"pink": 1, "brown": 2}  # power falls as frequency^-slope
_FLAT_BELOW = 100.0  # Hz; otherwise most of the power would be a rumble that no feature sees
_FULL_SCALE = 32767


def direct_path(response: np.ndarray) -> int:
    """The first sample with half of the peak's magnitude. The peak itself may be a reflection."""
    magnitudes = np.abs(response)
    return int(np.argmax(magnitudes >= magnitudes.max() / 2))


def reverberate(speech: np.ndarray, response: np.ndarray) -> np.ndarray:
    """With the length and the power of `speech`, and no delay on the direct path."""
    size, delay = fft.next_fast_len(len(speech) + len(response), real=True), direct_path(response)
    heard = fft.irfft(fft.rfft(speech, size) * fft.rfft(response, size), size)[delay : delay + len(speech)]
    return heard * (speech.std() / (heard.std() or 1))


def gaussian_noise(length: int, rate: int, color: str, rng: np.random.Generator) -> np.ndarray:
    """Of unit power."""
    if color == "white":
        return rng.standard_normal(length)
    size = fft.next_fast_len(length, real=True)
    gains = np.maximum(fft.rfftfreq(size, 1 / rate), _FLAT_BELOW) ** (-_SLOPES[color] / 2)
    noise = fft.irfft(fft.rfft(rng.standard_normal(size)) * gains, size)[:length]
    return noise / (noise.std() or 1)


def recorded_noise(length: int, recording: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A stretch from a random start, going round if the recording is short. Of unit power, unless it is silent."""
    noise = recording.take(rng.integers(len(recording)) + np.arange(length), mode="wrap")
    return noise / (noise.std() or 1)


def add_noise(speech: np.ndarray, noise: np.ndarray, snr: float) -> np.ndarray:
    """`noise` has unit power. The ratio, in dB, is over the whole of `speech`, pauses included."""
    return speech + noise * (speech.std() * 10 ** (-snr / 20))


def to_pcm(samples: np.ndarray) -> np.ndarray:
    """16-bit samples. Audio that would clip is turned down."""
    return np.rint(samples / max(np.abs(samples).max(initial=0) / _FULL_SCALE, 1)).astype(np.int16)
