"""Models on one tree as one model. Its features are the members' own, side by side."""

from collections.abc import Iterator, Sequence
from typing import Any, Self

import numpy as np

from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.tokens import TokenReader, TokenWriter
from kaldi_subspace.models.base import AcousticModel
from kaldi_subspace.models.fields import read_array, read_header, write_header
from kaldi_subspace.steps.model_files import read_body

TOKEN = "<Combination>"
_VERSION = 1


class Combination(AcousticModel):
    """log p(x | pdf) = sum_k weights[k] log p_k(x_k | pdf)."""

    def __init__(self, transitions: TransitionModel, members: Sequence[AcousticModel], weights: np.ndarray) -> None:
        self.transitions, self.members, self.weights = transitions, list(members), weights.astype(np.float32)

    @property
    def dim(self) -> int:
        return sum(member.dim for member in self.members)

    def loglike_blocks(self, feats: np.ndarray) -> Iterator[np.ndarray]:
        if not len(feats := self.checked(feats)):
            return
        columns = np.split(feats, np.cumsum([member.dim for member in self.members[:-1]]), axis=1)
        streams = [member.loglike_blocks(own) for member, own in zip(self.members, columns, strict=True)]
        blocks, left = [np.empty(0)] * len(streams), len(feats)
        while left:  # the members' blocks differ in length
            blocks = [block if len(block) else next(stream) for block, stream in zip(blocks, streams, strict=True)]
            count = min(map(len, blocks))
            total = self.weights[0] * blocks[0][:count]
            for weight, block in zip(self.weights[1:], blocks[1:], strict=True):
                total += weight * block[:count]
            yield total
            blocks, left = [block[count:] for block in blocks], left - count

    def describe(self) -> dict[str, Any]:
        facts = [member.describe() for member in self.members]
        members = {
            f"member {number}": f"{own['family']} on {member.dim} features, weight {weight:g}"
            for number, (own, member, weight) in enumerate(zip(facts, self.members, self.weights, strict=True), 1)
        }
        return {"family": "combination", **members, "parameters": sum(own["parameters"] for own in facts)}

    def write(self, writer: TokenWriter) -> None:
        write_header(writer, TOKEN, _VERSION)
        writer.token("<Weights>")
        writer.vector(self.weights)
        for member in self.members:
            writer.token("<Member>")
            member.write(writer)
            writer.token("</Member>")
        writer.token("</Combination>")

    @classmethod
    def read(cls, reader: TokenReader, transitions: TransitionModel) -> Self:
        read_header(reader, TOKEN, _VERSION)
        weights, members = read_array(reader, "<Weights>", None), []
        for _ in weights:
            reader.expect("<Member>")
            if reader.peek_token() == TOKEN:
                raise reader.error("a member is itself a combination")
            members.append(read_body(reader, transitions))
            reader.expect("</Member>")
        reader.expect("</Combination>")
        return cls(transitions, members, weights)
