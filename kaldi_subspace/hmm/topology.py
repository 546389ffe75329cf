"""Kaldi's HmmTopology: the states and arcs of each phone's HMM."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from kaldi_subspace.io.numerals import as_float32
from kaldi_subspace.io.tokens import TokenReader, TokenWriter

NO_PDF = -1
_MAX_PHONE = 1 << 24  # the binary form has a slot for every id up to the largest


class HmmState(NamedTuple):
    forward_class: int  # NO_PDF in a state that emits nothing
    loop_class: int
    arcs: tuple[tuple[int, float], ...]  # (next state, initial probability)


@dataclass(frozen=True)
class Topology:
    entries: tuple[tuple[HmmState, ...], ...]  # the last state of each entry is its exit
    entry_of: dict[int, int]  # phone -> index into entries

    @property
    def is_hmm(self) -> bool:
        """False for chain models, whose self-loops have pdfs of their own."""
        return all(state.forward_class == state.loop_class for entry in self.entries for state in entry)

    def states_of(self, phone: int) -> tuple[HmmState, ...]:
        return self.entries[self.entry_of[phone]]

    @classmethod
    def read(cls, reader: TokenReader) -> Self:
        reader.expect("<Topology>")
        entries, entry_of = _read_binary(reader) if reader.binary else _read_text(reader)
        reader.expect("</Topology>")
        if not entry_of or not all(0 < phone < _MAX_PHONE and e < len(entries) for phone, e in entry_of.items()):
            raise reader.error("the topology's list of phones is damaged")
        if not all(0 <= target < len(entry) for entry in entries for state in entry for target, _ in state.arcs):
            raise reader.error("the topology has a transition to a state that does not exist")
        return cls(tuple(entries), entry_of)

    def write(self, writer: TokenWriter) -> None:
        writer.token("<Topology>")
        if writer.binary:
            self._write_binary(writer)
        else:
            self._write_text(writer)
        writer.token("</Topology>")
        writer.newline()

    def _write_binary(self, writer: TokenWriter) -> None:
        phones = sorted(self.entry_of)
        writer.int_vector(np.array(phones, np.int32))
        writer.int_vector(np.array([self.entry_of.get(phone, -1) for phone in range(phones[-1] + 1)], np.int32))
        is_hmm = self.is_hmm
        if not is_hmm:
            writer.integer(-1)
        writer.integer(len(self.entries))
        for entry in self.entries:
            writer.integer(len(entry))
            for state in entry:
                writer.integer(state.forward_class)
                if not is_hmm:
                    writer.integer(state.loop_class)
                writer.integer(len(state.arcs))
                for target, probability in state.arcs:
                    writer.integer(target)
                    writer.real(probability)

    def _write_text(self, writer: TokenWriter) -> None:
        def line(*tokens: object) -> None:
            writer.token(*map(str, tokens))
            writer.newline()

        writer.newline()
        is_hmm = self.is_hmm
        for index, entry in enumerate(self.entries):
            line("<TopologyEntry>")
            line("<ForPhones>")
            line(*sorted(phone for phone, phone_entry in self.entry_of.items() if phone_entry == index))
            line("</ForPhones>")
            for number, state in enumerate(entry):
                writer.token("<State>", str(number))
                if state.forward_class != NO_PDF:
                    writer.token("<PdfClass>" if is_hmm else "<ForwardPdfClass>", str(state.forward_class))
                    if not is_hmm:
                        writer.token("<SelfLoopPdfClass>", str(state.loop_class))
                for target, probability in state.arcs:
                    writer.token("<Transition>", str(target))
                    writer.real(probability)
                line("</State>")
            line("</TopologyEntry>")


def _read_arc(reader: TokenReader) -> tuple[int, float]:
    return reader.integer(), float(as_float32(reader.real()))


def _read_binary(reader: TokenReader) -> tuple[list[tuple[HmmState, ...]], dict[int, int]]:
    reader.int_vector()  # the phones, which the next vector implies
    entry_of = {phone: entry for phone, entry in enumerate(reader.int_vector().tolist()) if entry >= 0}
    count = reader.integer()
    is_hmm = count != -1

    def read_state() -> HmmState:
        forward_class = reader.integer()
        loop_class = forward_class if is_hmm else reader.integer()
        return HmmState(forward_class, loop_class, tuple(_read_arc(reader) for _ in range(reader.integer())))

    num_entries = count if is_hmm else reader.integer()
    return [tuple(read_state() for _ in range(reader.integer())) for _ in range(num_entries)], entry_of


def _take(reader: TokenReader, token: str) -> bool:
    """Consume `token` if it comes next."""
    found = reader.peek_token() == token
    if found:
        reader.token()
    return found


def _read_text(reader: TokenReader) -> tuple[list[tuple[HmmState, ...]], dict[int, int]]:
    entries: list[tuple[HmmState, ...]] = []
    entry_of: dict[int, int] = {}
    while _take(reader, "<TopologyEntry>"):
        reader.expect("<ForPhones>")
        while not _take(reader, "</ForPhones>"):
            phone = reader.integer()
            if phone in entry_of:
                raise reader.error(f"phone {phone} appears twice in the topology")
            entry_of[phone] = len(entries)
        states: list[HmmState] = []
        while _take(reader, "<State>"):
            reader.expect(str(len(states)))
            forward_class = loop_class = NO_PDF
            if _take(reader, "<PdfClass>"):
                forward_class = loop_class = reader.integer()
            elif _take(reader, "<ForwardPdfClass>"):
                forward_class = reader.integer()
                reader.expect("<SelfLoopPdfClass>")
                loop_class = reader.integer()
            arcs = []
            while _take(reader, "<Transition>"):
                arcs.append(_read_arc(reader))
            reader.expect("</State>")
            states.append(HmmState(forward_class, loop_class, tuple(arcs)))
        reader.expect("</TopologyEntry>")
        entries.append(tuple(states))
    return entries, entry_of
