"""A synthetic corpus: random strings of words that rhyme, by many voices, each in a noisy room of its own."""

from pathlib import Path

import numpy as np

from kaldi_subspace.io.objects import write_object
from kaldi_subspace.io.text import write_lines
from kaldi_subspace.steps.demo.espeak import open_synthesiser
from kaldi_subspace.steps.demo.options import DemoOptions

_WORDS = """
    bat cat fat hat mat pat rat sat that bad dad had lad mad sad back lack pack sack tack ban can fan man pan tan van
    bet get jet let met net pet set wet bed fed led red said shed bell fell sell shell tell well den hen men pen ten
    bit fit hit kit lit pit sit wit bid did hid kid lid bin chin fin pin shin sin thin tin win king ring sing thing
    beat feet heat meat neat seat sheet bead deed feed lead need seed bean keen mean seen cheap deep keep sheep
    bait date gate late mate rate cane gain lane main pain rain vain bite fight light might night right dine fine line
    boat coat goat note vote bone cone phone tone zone boot root shoot moon noon soon but cut hut nut shut bun fun run
""".split()  # noqa: SIM905
_VARIANTS = """
    m1 f1 m2 f2 m3 f3 m4 f4 m5 f5 m6 Alicia m7 Andrea m8 Annie adam anika antonio aunty benjamin belinda boris linda
    david steph edward steph2 john steph3 klatt grandma klatt2 shelby max michel norbert paul quincy rob robert travis
    Alex Andy Denis Gene Lee Mike
""".split()  # noqa: SIM905
_LANGUAGE = "en-us"
_WORDS_PER_UTTERANCE = (4, 8)
_SIGNAL_TO_NOISE = (10, 25)  # dB
_REVERBERATION = (0.05, 0.3)  # seconds to fall by 60 dB
_PAUSE = 0.15  # seconds at each end
_LEVEL = 1500  # root mean square, in 16-bit steps


def synthesise_corpus(directory: Path, options: DemoOptions) -> None:
    """In the layout that `--corpus` takes. `lexicon.txt` comes last."""
    with open_synthesiser() as synthesiser:
        synthesiser.set_voice(_LANGUAGE)
        lexicon = [" ".join([word, *synthesiser.phonemes(word)]) for word in sorted(_WORDS)]
        for number, variant in enumerate(_VARIANTS[: options.num_voices]):
            random = np.random.default_rng([options.seed, number])
            synthesiser.set_voice(f"{_LANGUAGE}+{variant}", *random.integers((150, 25, 30), (210, 75, 80)))
            room, signal_to_noise = _room(synthesiser.rate, random), random.uniform(*_SIGNAL_TO_NOISE)
            folder = directory / variant.lower()
            folder.mkdir(parents=True, exist_ok=True)
            for count in range(options.num_utterances):
                text = " ".join(random.choice(_WORDS, random.integers(*_WORDS_PER_UTTERANCE)))
                samples = np.pad(synthesiser.say(text).astype(np.float64), int(_PAUSE * synthesiser.rate))
                samples = _recorded(samples, room, signal_to_noise, random)
                write_object(folder / f"{count:03d}.wav", (synthesiser.rate, samples), kind="wave")
                write_lines(folder / f"{count:03d}.txt", [text])
    write_lines(directory / "lexicon.txt", lexicon)


def _room(rate: int, random: np.random.Generator) -> np.ndarray:
    """An impulse response: the direct sound, and a tail of decaying noise with half its energy."""
    length = int(random.uniform(*_REVERBERATION) * rate)
    tail = random.standard_normal(length) * np.logspace(0, -3, length)
    return np.concatenate([[1], tail / np.sqrt(2 * tail @ tail)])


def _recorded(speech: np.ndarray, room: np.ndarray, signal_to_noise: float, random: np.random.Generator) -> np.ndarray:
    """With the room's echoes and pink noise."""
    size = 1 << (len(speech) + len(room)).bit_length()
    speech = np.fft.irfft(np.fft.rfft(speech, size) * np.fft.rfft(room, size))[: len(speech)]
    spectrum = random.standard_normal(size + 2).view(np.complex128) / np.sqrt(np.arange(size // 2 + 1) + size / 200)
    noise = np.fft.irfft(spectrum)[: len(speech)]
    mixed = speech / speech.std() + noise / noise.std() * 10 ** (-signal_to_noise / 20)
    return np.clip(np.rint(_LEVEL * mixed), -32768, 32767)
