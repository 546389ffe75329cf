"""WAV entries: 16-bit PCM, as in Kaldi. The standard library cannot find the end of one in an archive or a pipe."""

import struct
from typing import Any, NamedTuple

import numpy as np

from kaldi_subspace.io.bytestream import ByteReader, CutShort, FormatError
from kaldi_subspace.io.numerals import as_array

_PCM, _EXTENSIBLE = 1, 0xFFFE
# What programs that write to a pipe put where the length belongs. The last is sox's.
_UNKNOWN_LENGTHS = (0, 0xFFFFFFFF, 0x7FFFF000)


class Wave(NamedTuple):
    """Audio, in the order and shape that `scipy.io.wavfile` uses."""

    sample_rate: int
    samples: np.ndarray  # int16 [N], or [N, channels] for more than one


def _parse_format(chunk: bytearray, order: str) -> tuple[int, int]:
    if len(chunk) < 16:
        raise FormatError("the WAV header is damaged")
    coding, channels, rate, _, frame_bytes, bits = struct.unpack_from(order + "HHIIHH", chunk)
    if coding == _EXTENSIBLE and len(chunk) >= 40:
        (coding,) = struct.unpack_from(order + "I", chunk, 24)
    if coding != _PCM or bits != 16:
        raise FormatError(
            f"the audio has {bits}-bit samples in WAV format {coding}, and Kaldi's is 16-bit PCM; "
            "convert it, as with: sox FILE -t wav -e signed -b 16 - |"
        )
    if not channels or not rate or frame_bytes != 2 * channels:
        raise FormatError("the WAV header is damaged")
    return rate, channels


def read_wave(reader: ByteReader, alone: bool) -> Wave:
    """`alone` says that nothing follows the audio, so that a header with no length means "to the end"."""
    head = reader.take(12)
    order = "<" if head.startswith(b"RIFF") else ">"
    if head[8:] != b"WAVE":
        raise FormatError("is a RIFF file, but not WAV audio")
    (left,) = struct.unpack_from(order + "I", head, 4)
    left -= 4
    rate = channels = 0
    while True:
        name, size = struct.unpack(order + "4sI", reader.take(8))
        left -= 8
        if name == b"data":
            break
        chunk = reader.take(size + size % 2)
        left -= len(chunk)
        if name == b"fmt ":
            rate, channels = _parse_format(chunk, order)
    if not channels:
        raise FormatError("the WAV header has no format")
    if alone and size in _UNKNOWN_LENGTHS and (size or left <= 0 or left >= 0x7FFFF000):
        data: Any = reader.rest()
    else:
        data = reader.payload(size)
        if alone:
            reader.rest()
        elif left > size:  # tags after the samples
            reader.skip(left - size)
    if len(data) % (2 * channels):
        raise CutShort("the audio ends within a sample")
    samples = np.frombuffer(data, order + "i2").astype(np.int16, copy=False)
    return Wave(rate, samples if channels == 1 else samples.reshape(-1, channels))


def encode_wave(value: Any) -> bytes:
    if not isinstance(value, tuple) or len(value) != 2:
        raise FormatError("audio is written as (sample_rate, samples)")
    rate, samples = value[0], as_array(value[1])
    channels = samples.shape[1] if samples.ndim == 2 else 1
    if samples.ndim not in (1, 2) or not 1 <= channels <= 1024 or samples.size >= 2**31 - 18:
        raise FormatError(f"audio has the shape (N,) or (N, channels) and under 4 GiB, not the shape {samples.shape}")
    if not isinstance(rate, int | float | np.number) or not 0 < rate < 2**31 // channels or rate != int(rate):
        raise FormatError(f"{rate} is not a sample rate")
    with np.errstate(invalid="ignore"):
        pcm = samples.astype("<i2", copy=False)
    if pcm is not samples and not np.array_equal(pcm, samples):
        raise FormatError("samples must be whole numbers from -32768 to 32767; scale and round them first")
    layout = struct.pack("<IHHIIHH", 16, _PCM, channels, int(rate), 2 * channels * int(rate), 2 * channels, 16)
    sizes = struct.pack("<I", 36 + pcm.nbytes), struct.pack("<I", pcm.nbytes)
    return b"".join([b"RIFF", sizes[0], b"WAVEfmt ", layout, b"data", sizes[1], pcm.tobytes()])
