"""Made-up phone posteriors of made-up words. Column 0 is silence."""

import numpy as np

from kaldi_subspace.exemplar.dictionaries import Vocabulary, make_pause, make_word

NUM_PHONES = 7
PHONES = {"cat": [1, 2, 3], "tack": [3, 2, 1], "moon": [4, 5, 6], "knack": [6, 2, 1]}  # the first two differ in order


def say(words, rng, pause=3):
    """[T, NUM_PHONES], with no pause between the words."""
    phones = [phone for word in words for phone in PHONES[word]]
    labels = np.pad(np.repeat(phones, rng.integers(5, 9, len(phones))).astype(int), pause)
    return (0.8 * np.eye(NUM_PHONES)[labels] + 0.2 * rng.dirichlet(np.full(NUM_PHONES, 0.3), len(labels))).astype("f")


def vocabulary_of(options, rng):
    exemplars = {word: {f"{word}-{take}": say([word], rng) for take in range(4)} for word in PHONES}
    pause = make_pause([own for word in exemplars.values() for own in word.values()], [], options)
    return Vocabulary(options, {word: make_word(own, options) for word, own in exemplars.items()}, pause)
