"""Kaldi's `tree` file: the pdf of each HMM state of a phone in its context."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from kaldi_subspace.io.tokens import TokenReader, read_tokens

_BRACKETS = ("(", ")", "{", "}")


@dataclass
class _Node:
    """A leaf has no children. A question has `yes` and two children; a table has a child for each value."""

    key: int = 0  # a position in the context, or -1 for the state's pdf class
    yes: frozenset[int] | None = None
    pdf: int | None = None
    children: list["_Node"] = field(default_factory=list)


@dataclass(frozen=True)
class Tree:
    width: int  # of the context, in phones
    centre: int  # the position in it of the phone that is modelled
    num_pdfs: int
    root: _Node

    def pdf_of(self, context: Sequence[int], pdf_class: int) -> int | None:
        """Phone 0 stands beyond the utterance's ends. None if the tree has no answer."""
        node, values = self.root, (*context, pdf_class)
        while node.children:
            branch = values[node.key] if node.yes is None else values[node.key] not in node.yes
            if not 0 <= branch < len(node.children):
                return None
            node = node.children[branch]
        return node.pdf


def read_tree(path: Path) -> Tree:
    with read_tokens(path) as reader:
        reader.expect("ContextDependency")
        width, centre, highest, top = reader.integer(), reader.integer(), -1, _Node()
        if not 0 <= centre < width <= 100:
            raise reader.error(f"the tree models phone {centre} of a context of {width}")
        reader.expect("ToPdf")
        unfinished = [(top, 1)]
        while (token := reader.token()) != "EndContextDependency":
            if token in _BRACKETS:
                continue
            node, size = _read_node(reader, token)
            if not unfinished or not -1 <= node.key < width:
                raise reader.error(f"the tree is damaged at a {token}")
            highest = max(highest, -1 if node.pdf is None else node.pdf)
            parent, wanted = unfinished[-1]
            parent.children.append(node)
            if len(parent.children) == wanted:
                unfinished.pop()
            if size > 0:
                unfinished.append((node, size))
        if unfinished:
            raise reader.error("the tree ends before its last branch")
    return Tree(width, centre, highest + 1, top.children[0])


def _read_node(reader: TokenReader, token: str) -> tuple[_Node, int]:
    """With the number of its children, which follow."""
    if token == "CE":
        return _Node(pdf=reader.integer()), 0
    if token == "TE":
        return _Node(reader.integer()), reader.integer()
    if token == "SE":
        return _Node(reader.integer(), frozenset(reader.int_vector().tolist())), 2
    if token != "NULL":
        raise reader.error(f"{token!r} is no part of a tree")
    return _Node(), 0


def count_leaves(path: Path) -> int:
    """The number of pdfs that the tree maps to."""
    return read_tree(path).num_pdfs
