"""Just enough of Kaldi's `tree` file to tell whether it belongs with a model."""

from pathlib import Path

from kaldi_subspace.io.tokens import read_tokens


def count_leaves(path: Path) -> int:
    """The number of pdfs that the tree maps to."""
    highest = -1
    with read_tokens(path) as reader:
        reader.expect("ContextDependency")
        reader.integer(), reader.integer()  # the context's width and centre
        reader.expect("ToPdf")
        while (token := reader.token()) != "EndContextDependency":
            if token == "CE":  # a leaf
                highest = max(highest, reader.integer())
            elif token == "TE":  # a table: its key and size
                reader.integer(), reader.integer()
            elif token == "SE":  # a question: its key and the values that answer yes
                reader.integer(), reader.int_vector()
            elif token not in ("NULL", "(", ")", "{", "}"):
                raise reader.error(f"{token!r} is no part of a tree")
    return highest + 1


def context_of(path: Path) -> tuple[int, int]:
    """The number of phones that the tree looks at, and the position among them of the one that it models."""
    with read_tokens(path) as reader:
        reader.expect("ContextDependency")
        return reader.integer(), reader.integer()
