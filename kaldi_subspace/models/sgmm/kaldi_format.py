"""The body of Kaldi's SGMM2 `final.mdl`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from kaldi_subspace.io.tokens import TokenReader, TokenWriter
from kaldi_subspace.models import fields
from kaldi_subspace.models.engine.substates import Substates
from kaldi_subspace.models.gmm import DiagGaussians
from kaldi_subspace.models.linalg import offsets_of
from kaldi_subspace.models.ubm.model import FullGmm

if TYPE_CHECKING:
    from kaldi_subspace.models.sgmm.model import Sgmm


def _size(reader: TokenReader, token: str) -> int:
    reader.expect(token)
    if (size := reader.count()) < 1:
        raise reader.error(f"{token} is {size}")
    return size


def _matrices(reader: TokenReader, token: str, count: int, rows: int) -> np.ndarray:
    reader.expect(token)
    first = fields.checked(reader, token, reader.matrix(), rows, None)
    return np.stack([first, *(fields.checked(reader, token, reader.matrix(), *first.shape) for _ in range(count - 1))])


def _read_substates(reader: TokenReader, num_pdfs: int, width: int) -> Substates:
    pdf_groups = np.arange(num_pdfs, dtype=np.int32)
    if reader.peek_token() == "<PDF2GROUP>":
        pdf_groups = fields.read_integers(reader, "<PDF2GROUP>", num_pdfs, 0, num_pdfs - 1)
    reader.expect("<v>")
    groups = [fields.checked(reader, "<v>", reader.matrix(), None, width) for _ in range(pdf_groups.max() + 1)]
    reader.expect("<c>")
    weights = np.concatenate([fields.checked(reader, "<c>", reader.vector(), len(groups[g])) for g in pdf_groups])
    offsets = offsets_of(np.array([len(vectors) for vectors in groups]))
    return Substates(np.concatenate(groups), offsets, pdf_groups, fields.positive(reader, "<c>", weights, or_zero=True))


def read_sgmm(reader: TokenReader) -> dict[str, Any]:
    """The fields of `Sgmm`. The diagonal UBM and the normalisers follow from those, and are passed over."""
    reader.expect("<SGMM>")
    num_pdfs, dim, count = (_size(reader, token) for token in ("<NUMSTATES>", "<DIMENSION>", "<NUMGAUSS>"))
    reader.expect("<DIAG_UBM>")
    DiagGaussians.read(reader, dim)
    reader.expect("<FULL_UBM>")
    ubm = FullGmm.read(reader)
    fields.checked(reader, "<FULL_UBM>", ubm.means, count, dim)
    precisions = fields.read_definite(reader, "<SigmaInv>", count, dim)
    loadings = _matrices(reader, "<M>", count, dim)
    speaker_loadings = (
        _matrices(reader, "<N>", count, dim) if reader.peek_token() == "<N>" else np.zeros((count, dim, 0))
    )
    weight_loadings = fields.read_array(reader, "<w>", count, loadings.shape[2])
    speaker_weights = np.zeros((count, 0))
    if reader.peek_token() == "<u>":
        reader.token()
        if (matrix := reader.matrix()).size:
            speaker_weights = fields.checked(reader, "<u>", matrix, count, speaker_loadings.shape[2])
    substates = _read_substates(reader, num_pdfs, loadings.shape[2])
    if reader.peek_token() == "<n>":
        reader.token()
        while reader.peek_token() not in ("</SGMM>", None):
            reader.matrix()
    reader.expect("</SGMM>")
    return {
        "ubm": ubm,
        "loadings": loadings,
        "weight_loadings": weight_loadings,
        "precisions": precisions,
        "substates": substates,
        "speaker_loadings": speaker_loadings,
        "speaker_weight_loadings": speaker_weights,
    }


def _write_matrices(writer: TokenWriter, token: str, matrices: np.ndarray | list[np.ndarray]) -> None:
    writer.token(token)
    for matrix in matrices:
        writer.matrix(matrix.astype(np.float32))


def write_sgmm(writer: TokenWriter, model: "Sgmm") -> None:
    """Without the normalisers, which are optional: Kaldi computes them as it reads."""
    substates = model.substates
    writer.token("<SGMM>")
    for token, size in (("<NUMSTATES>", model.num_pdfs), ("<DIMENSION>", model.dim), ("<NUMGAUSS>", len(model.ubm))):
        writer.token(token)
        writer.integer(size)
    writer.token("<DIAG_UBM>")
    model.ubm.diagonal.write(writer)
    writer.token("<FULL_UBM>")
    model.ubm.write(writer)
    fields.write_definite(writer, "<SigmaInv>", model.precisions)
    _write_matrices(writer, "<M>", model.loadings)
    if model.speaker_dim:
        _write_matrices(writer, "<N>", model.speaker_loadings)
    fields.write_array(writer, "<w>", model.weight_loadings)
    fields.write_array(writer, "<u>", model.speaker_weight_loadings)
    fields.write_integers(writer, "<PDF2GROUP>", substates.pdf_groups)
    _write_matrices(writer, "<v>", np.split(substates.vectors, substates.group_offsets[1:-1]))
    writer.token("<c>")
    for weights in np.split(substates.weights.astype(np.float32), substates.weight_offsets[1:-1]):
        writer.vector(weights)
    writer.token("</SGMM>")
