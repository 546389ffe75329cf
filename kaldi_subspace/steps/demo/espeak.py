"""The eSpeak NG synthesiser, through the C library that the `demo` extra brings."""

import ctypes
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_subspace.errors import InputError

# From speak_lib.h.
_SYNCHRONOUS, _DO_NOT_EXIT, _UTF8, _BY_CHARACTER = 2, 0x8000, 1, 1
_RATE, _PITCH, _RANGE = 1, 3, 4
_SPACED_PHONEMES = ord(" ") << 8
_Callback = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.POINTER(ctypes.c_short), ctypes.c_int, ctypes.c_void_p)


class Synthesiser:
    """The library keeps its state in globals, so the same calls give the same samples only in a fresh process."""

    def __init__(self, library: ctypes.CDLL, data: Path) -> None:
        self._library = library
        self.rate: int = library.espeak_Initialize(_SYNCHRONOUS, 0, bytes(data), _DO_NOT_EXIT)
        if self.rate <= 0:
            raise InputError(f"{data.resolve()}: eSpeak NG cannot read its data")
        library.espeak_ng_SetRandSeed(ctypes.c_long(1))  # the breathy voices' noise, which it seeds from the clock
        self._pieces: list[bytes] = []
        self._callback = _Callback(self._receive)
        library.espeak_SetSynthCallback(self._callback)
        library.espeak_TextToPhonemes.restype = ctypes.c_char_p

    def _receive(self, samples: Any, count: int, _events: int) -> int:
        if count > 0:
            self._pieces.append(ctypes.string_at(samples, 2 * count))
        return 0

    def set_voice(self, name: str, words_per_minute: int = 175, pitch: int = 50, pitch_range: int = 50) -> None:
        if self._library.espeak_SetVoiceByName(name.encode()):
            raise InputError(f"eSpeak NG has no voice {name}; reinstall espeakng-loader")
        for parameter, value in ((_RATE, words_per_minute), (_PITCH, pitch), (_RANGE, pitch_range)):
            self._library.espeak_SetParameter(parameter, int(value), 0)

    def phonemes(self, word: str) -> list[str]:
        """Without the marks of stress."""
        text = ctypes.c_char_p(word.encode())
        spelled = self._library.espeak_TextToPhonemes(ctypes.byref(text), _UTF8, _SPACED_PHONEMES).decode()
        return [phoneme.lstrip("',") for phoneme in spelled.split()]

    def say(self, text: str) -> np.ndarray:
        """int16 samples at `rate`."""
        self._pieces.clear()
        data = text.encode()
        if self._library.espeak_Synth(data, ctypes.c_size_t(len(data) + 1), 0, _BY_CHARACTER, 0, _UTF8, None, None):
            raise InputError(f"eSpeak NG could not say {text!r}")
        return np.frombuffer(b"".join(self._pieces), np.int16)


@contextmanager
def open_synthesiser() -> Iterator[Synthesiser]:
    try:
        import espeakng_loader
    except ImportError:
        raise InputError("synthetic speech needs eSpeak NG: pip install 'kaldi_subspace[demo]'") from None
    # The library cuts a long path short, and an environment may lie deep.
    with tempfile.TemporaryDirectory() as directory:
        data = Path(directory) / "espeak-ng-data"
        data.symlink_to(espeakng_loader.get_data_path())
        yield Synthesiser(ctypes.CDLL(espeakng_loader.get_library_path()), data)
