"""A pronunciation lexicon: its symbol tables, and its transducer from phones to words."""

import math
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import kaldifst

EPSILON, BACKOFF, SENTENCE_START, SENTENCE_END = "<eps>", "#0", "<s>", "</s>"
RESERVED_WORDS = (EPSILON, BACKOFF, SENTENCE_START, SENTENCE_END)


class Pronunciation(NamedTuple):
    word: str
    phones: tuple[str, ...]
    probability: float = 1.0


@dataclass(frozen=True)
class Lexicon:
    pronunciations: list[Pronunciation]
    silence_phones: list[str]  # the first may stand between words
    silence_prob: float

    @cached_property
    def speech_phones(self) -> list[str]:
        return sorted({phone for entry in self.pronunciations for phone in entry.phones} - set(self.silence_phones))

    @cached_property
    def _marks(self) -> list[int]:
        """For each pronunciation, the k of the #k that tells it from its homophones and from longer words; or 0."""
        counts = Counter(entry.phones for entry in self.pronunciations)
        prefixes = {phones[:length] for phones in counts for length in range(1, len(phones))}
        used: Counter[tuple[str, ...]] = Counter()
        marks = []
        for _, phones, _ in self.pronunciations:
            used[phones] += counts[phones] > 1 or phones in prefixes
            marks.append(used[phones])
        return marks

    @cached_property
    def disambiguators(self) -> list[str]:
        """#0 for the grammar's back-off, those of the pronunciations, and a last one for the optional silence."""
        return [f"#{number}" for number in range(max(self._marks) + 2)]

    @cached_property
    def phone_ids(self) -> dict[str, int]:
        return _numbered([EPSILON, *self.silence_phones, *self.speech_phones, *self.disambiguators])

    @cached_property
    def word_ids(self) -> dict[str, int]:
        return _numbered([EPSILON, *sorted({entry.word for entry in self.pronunciations}), *RESERVED_WORDS[1:]])

    def transducer(self, disambiguate: bool) -> kaldifst.StdVectorFst:
        """L, or L_disambig. Words start from state 1, and end there or in state 2, which is followed by silence."""
        phone_ids, silence = self.phone_ids, self.phone_ids[self.silence_phones[0]]
        endings = ((1, -math.log1p(-self.silence_prob)), (2, -math.log(self.silence_prob)))
        lines = [f"0 {target} 0 0 {cost}" for target, cost in endings]
        if disambiguate:
            lines += [f"2 3 {silence} 0", f"3 1 {phone_ids[self.disambiguators[-1]]} 0"]
            lines.append(f"1 1 {phone_ids[BACKOFF]} {self.word_ids[BACKOFF]}")
        else:
            lines.append(f"2 1 {silence} 0")
        newest = 3
        for (word, phones, probability), mark in zip(self.pronunciations, self._marks, strict=True):
            *leading, last = [phone_ids[phone] for phone in phones] + [phone_ids[f"#{mark}"]] * (
                disambiguate and mark > 0
            )
            state, output, cost = 1, self.word_ids[word], -math.log(probability)
            for label in leading:
                newest += 1
                lines.append(f"{state} {newest} {label} {output} {cost}")
                state, output, cost = newest, 0, 0.0
            lines += [f"{state} {target} {last} {output} {cost + ending}" for target, ending in endings]
        fst = kaldifst.compile("\n".join([*lines, "1"]))
        kaldifst.arcsort(fst, "olabel")
        return fst


def _numbered(symbols: list[str]) -> dict[str, int]:
    return {symbol: number for number, symbol in enumerate(symbols)}
