"""Word dictionaries over context-appended phone posteriors (sections 4.3.1 and 4.4.3 of Dighe's thesis).

An exemplar is the posteriors [T, K] of one recording of a word. An atom has D = (2 context + 1) K values.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from kaldi_subspace.exemplar.options import DictionaryOptions
from kaldi_subspace.features.transforms import splice
from kaldi_subspace.sparse.arrays import spread, unit_rows
from kaldi_subspace.sparse.dictionary import learn_dictionary
from kaldi_subspace.sparse.lasso import lasso

_PAUSE_ATOMS = 40
_PAUSE_FRAMES = 4000


def spoken_span(posteriors: np.ndarray, pause_column: int) -> slice:
    """From the first frame that is more likely speech than silence to the last. Empty if there is none."""
    speech = np.flatnonzero(posteriors[:, pause_column] < 0.5)
    return slice(int(speech[0]), int(speech[-1]) + 1) if len(speech) else slice(0, 0)


def with_context(posteriors: np.ndarray, options: DictionaryOptions) -> np.ndarray:
    """[T, K] -> [T, D]."""
    return splice(posteriors.astype(np.float32) ** np.float32(options.power), options.context, options.context)


@dataclass(frozen=True, eq=False)
class Dictionary:
    atoms: np.ndarray  # [M, D]
    places: np.ndarray  # [M]: where in the word each atom is used, from 0 at its start to 1 at its end

    @cached_property
    def gram(self) -> np.ndarray:
        return self.atoms @ self.atoms.T


@dataclass(frozen=True, eq=False)
class Word:
    exemplars: dict[str, np.ndarray]  # by utterance
    dictionary: Dictionary


def collection(exemplars: Iterable[np.ndarray], options: DictionaryOptions) -> Dictionary:
    """Every spoken frame as an atom."""
    frames, places = _spoken_frames(exemplars, options)
    kept = spread(len(frames), options.max_atoms)
    return Dictionary(unit_rows(frames[kept]), places[kept])


def _spoken_frames(exemplars: Iterable[np.ndarray], options: DictionaryOptions) -> tuple[np.ndarray, np.ndarray]:
    frames = [with_context(own, options)[spoken_span(own, options.pause_column)] for own in exemplars]
    places = [(np.arange(len(own), dtype=np.float32) + 0.5) / max(len(own), 1) for own in frames]
    return np.concatenate(frames), np.concatenate(places)


def _learn(frames: np.ndarray, start: np.ndarray, options: DictionaryOptions) -> np.ndarray:
    return learn_dictionary(
        frames, len(start), options.lambda_, nonnegative=True, num_epochs=options.num_epochs, start=start
    )


def make_word(exemplars: Mapping[str, np.ndarray], options: DictionaryOptions) -> Word:
    """A word depends on its own exemplars alone, each of which must have a spoken frame."""
    if options.method == "collection":
        return Word(dict(exemplars), collection(exemplars.values(), options))
    by_length = sorted(exemplars.values(), key=lambda own: len(own[spoken_span(own, options.pause_column)]))
    start = collection([by_length[index] for index in spread(len(by_length), options.start_exemplars)], options)
    frames, places = _spoken_frames(exemplars.values(), options)
    atoms = _learn(frames, start.atoms, options)
    codes = lasso(frames, atoms, options.lambda_, nonnegative=True)
    use = codes.sum(axis=0)
    return Word(dict(exemplars), Dictionary(atoms, np.where(use > 0, places @ codes / (use + 1e-20), start.places)))


def make_pause(
    recordings: Sequence[np.ndarray], silences: Sequence[np.ndarray], options: DictionaryOptions
) -> Dictionary:
    """From the frames around the words of `recordings`, all the frames of `silences`, and a perfect silence."""
    perfect = np.eye(recordings[0].shape[1])[[options.pause_column]]
    parts = [with_context(own, options) for own in silences]
    parts += [np.delete(with_context(own, options), spoken_span(own, options.pause_column), 0) for own in recordings]
    frames = np.concatenate(parts)
    atoms = unit_rows(
        frames[spread(len(frames), options.max_atoms if options.method == "collection" else _PAUSE_ATOMS)]
    )
    if options.method == "learned" and len(frames):
        atoms = _learn(frames[spread(len(frames), _PAUSE_FRAMES)], atoms, options)
    atoms = np.concatenate([unit_rows(with_context(perfect, options)), atoms])
    return Dictionary(atoms, np.zeros(len(atoms), np.float32))


@dataclass(frozen=True, eq=False)
class Vocabulary:
    options: DictionaryOptions
    words: dict[str, Word]
    pause: Dictionary

    @property
    def num_phones(self) -> int:
        return self.pause.atoms.shape[1] // (2 * self.options.context + 1)

    @cached_property
    def dictionaries(self) -> list[Dictionary]:
        """The words' in their order, and then the pause's."""
        return [word.dictionary for word in self.words.values()] + [self.pause]

    @cached_property
    def joint(self) -> Dictionary:
        """All of those as one (4.6)."""
        parts = self.dictionaries
        return Dictionary(np.concatenate([own.atoms for own in parts]), np.concatenate([own.places for own in parts]))

    @cached_property
    def templates(self) -> list[list[np.ndarray]]:
        """Each word's exemplars, without the silence at their ends."""
        column = self.options.pause_column
        return [[own[spoken_span(own, column)] for own in word.exemplars.values()] for word in self.words.values()]

    @cached_property
    def durations(self) -> np.ndarray:
        """[words, 2]: the frames of each word's shortest and longest exemplar."""
        return np.array([(min(map(len, own)), max(map(len, own))) for own in self.templates], np.int64)

    def with_words(self, words: Mapping[str, Word]) -> Self:
        return replace(self, words=dict(sorted({**self.words, **words}.items())))
