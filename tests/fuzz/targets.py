"""What the fuzzer reads. A target makes valid files in the working directory, as (reader, bytes) pairs."""

import gzip
import importlib.util
import os
import struct
from functools import partial
from pathlib import Path

import numpy as np

from kaldi_subspace import load_model, open_table, read_object, read_table, write_table
from kaldi_subspace.io.config import read_config
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.encoding import Encoder
from kaldi_subspace.io.specifiers import parse_rspecifier, parse_wspecifier
from kaldi_subspace.io.symbols import read_symbols
from kaldi_subspace.io.text import decode
from kaldi_subspace.io.tokens import read_tokens, write_tokens
from kaldi_subspace.steps.tables.convert import ark_to_npz, npz_to_ark
from kaldi_subspace.steps.tables.summary import summarise_table
from tests.io.samples import SAMPLES, archive_bytes, assert_same, sample_table

CASE = Path("case")


def archive(kind, data):
    """Whatever is read can be summarised, and a gzipped stream gives the same as a file."""
    CASE.write_bytes(data)
    entries = list(read_table(CASE, kind))
    summarise_table("ark:case", kind)
    dict(open_table(CASE, kind))
    if not data.startswith(b"\x1f\x8b"):
        CASE.write_bytes(gzip.compress(data, 1))
        assert_same(list(read_table(CASE, kind)), entries)


def stream(kind, data):
    CASE.write_bytes(gzip.compress(data, 1))
    list(read_table("ark,p:case", kind))


def from_file(read, data):
    CASE.write_bytes(data)
    return read(CASE)


def _tables(binary):
    for name in SAMPLES:
        if binary or name != "wave":
            kind, table = sample_table(name, (3, 0, 2))
            data = archive_bytes(table, kind, binary)
            yield from ((partial(read, told), data) for read in (archive, stream) for told in (kind, None))
            yield (
                partial(from_file, partial(read_object, kind=kind)),
                b"".join(Encoder(kind, binary).encode(table["utt0"])),
            )


def npy_file(data):
    Path("folder").mkdir(exist_ok=True)
    Path("folder/utt.npy").write_bytes(data)
    npz_to_ark(Path("folder"), f"ark:{os.devnull}")


def binary_archives():
    yield from _tables(binary=True)
    for form in ("CM", "CM2", "CM3"):
        data = archive_bytes(sample_table("matrix", (9, 0, 2))[1], compress=form)
        yield from ((partial(archive, None), content) for content in (data, gzip.compress(data)))
    for name in ("matrix", "posterior", "compact-lattice", "sparse-matrix", "int-vector-list", "wave"):
        CASE.write_bytes(archive_bytes(sample_table(name, (3, 2))[1]))
        ark_to_npz("ark:case", Path("a.npz"), deflate=name == "matrix")
        ark_to_npz("ark:case", Path(name))
        yield partial(from_file, lambda path: npz_to_ark(path, f"ark:{os.devnull}")), Path("a.npz").read_bytes()
        yield npy_file, Path(name, "utt0.npy").read_bytes()


def text_archives():
    for read, data in _tables(binary=False):
        yield read, data
        if read.func is archive:
            yield read, decode(data).replace("\n", "\r\n").encode("utf-16")


def script(data):
    CASE.write_bytes(data.replace(b"/", b"_"))  # so that it names only files in the working directory
    list(read_table("scp,p:case"))
    dict(open_table("scp:case"))


def data_directory(name, files, data):
    for each, content in (files | {name: data}).items():
        Path(each).write_bytes(content)
    directory = DataDir(".")
    return directory.split(2), directory.text


def folder_index(data):
    Path("indexed/kaldi_keys.json").write_bytes(data)
    npz_to_ark(Path("indexed"), f"ark:{os.devnull}")


def names_and_lists():
    with write_table("ark,scp:a.ark,a.scp") as writer:
        writer["a"], writer["b"] = np.eye(4), np.arange(9)
    lines = Path("a.scp").read_bytes() + b"c a.ark:2[1:2,0:3]\n"
    for data in (lines, decode(lines).encode("utf-16"), b"a a.ark:2[:,1:2]\nb cat a.ark |\nc a.ark\n"):
        yield script, data
    yield (lambda data: parse_rspecifier(decode(data))), b"ark,s,cs,p:gunzip -c a.gz |"
    yield (lambda data: parse_wspecifier(decode(data))), b"ark,scp,t,f:a.ark,a.scp"
    yield partial(from_file, read_config), b"--beam=13 --flag # note\nname='a b'\n"
    yield partial(from_file, read_symbols), b"<eps> 0\nyes 1\n#0 2\n"
    files = {"feats.scp": b"a x:1\nb x:2\n", "utt2spk": b"a s\nb t\n", "spk2utt": b"s a\nt b\n", "text": b"a yes\nb\n"}
    yield from ((partial(data_directory, name, files), data) for name, data in files.items())
    ark_to_npz("ark:a.ark", Path("indexed"))
    yield folder_index, Path("indexed/kaldi_keys.json").read_bytes()


def _token_files(*writes):
    for binary in (True, False):
        with write_tokens(CASE, binary) as writer:
            for write in writes:
                write(writer)
        yield CASE.read_bytes()


def _with_tokens(read, path):
    with read_tokens(path) as reader:
        return read(reader)


def _models(transitions):
    from kaldi_subspace.models.base import MixtureModel
    from kaldi_subspace.models.bshmm.model import Bshmm
    from kaldi_subspace.models.gmm import Gmm
    from tests.models import planted

    rng, sizes = np.random.default_rng(0), {"num_pdfs": transitions.num_pdfs, "count": 3, "dim": 4, "width": 2}
    gmm = Gmm.flat(transitions.num_pdfs, 3)
    densities = [gmm, Bshmm.of_gmm(gmm), planted.random_mfa(rng, **sizes)]
    densities += [planted.random_sgmm(rng, **sizes, speaker_dim=speaker_dim) for speaker_dim in (0, 2)]
    densities += [planted.random_plda(rng, **sizes, rank=1, tied=tied) for tied in (False, True)]
    yield from (MixtureModel(transitions, density) for density in densities)
    if importlib.util.find_spec("torch"):
        from kaldi_subspace.nnet.model import NnetModel
        from kaldi_subspace.nnet.networks import Network
        from kaldi_subspace.nnet.options import NetworkOptions

        network = Network(NetworkOptions(num_layers=1, hidden_dim=2, splice=1), 2, transitions.num_pdfs)
        yield NnetModel(transitions, network, np.ones(transitions.num_pdfs))


def models_and_graphs():
    from kaldi_subspace.hmm.graph import SearchGraph
    from kaldi_subspace.hmm.transitions import TransitionModel
    from kaldi_subspace.io.fst import read_fst, read_fst_archive
    from kaldi_subspace.io.tree import count_leaves
    from kaldi_subspace.models.ubm.model import FullGmm
    from tests.hmm import toy
    from tests.models import planted

    transitions = toy.toy_transitions(2)
    for model in _models(transitions):
        for data in _token_files(transitions.write, model.write):
            yield partial(from_file, lambda path: load_model(path).describe()), data
    for cls, value in ((TransitionModel, transitions), (FullGmm, planted.random_ubm(np.random.default_rng(0), 2, 3))):
        yield from ((partial(from_file, partial(_with_tokens, cls.read)), data) for data in _token_files(value.write))
    tree = b"ContextDependency 3 1 ToPdf TE -1 2 ( CE 0 SE 1 [ 1 2 ] { CE 1 CE 2 } ) EndContextDependency "
    yield partial(from_file, count_leaves), tree
    fst = toy.phone_loop(2)
    counts = np.diff(fst.offsets)
    states = [fst.final_cost.view(np.int32), fst.offsets[:-1], counts, 0 * counts, 0 * counts]
    arcs = [fst.ilabel, fst.olabel, fst.cost.view(np.int32), fst.target]
    const = struct.pack("<ii5si8siiQqqq", 2125659606, 5, b"const", 8, b"standard", 2, 0, 1, 0, len(counts), sum(counts))
    const += b"".join(np.column_stack(columns).astype(np.int32).tobytes() for columns in (states, arcs))
    for data in (toy.fst_bytes(fst), toy.fst_bytes(fst, -1), const):
        yield partial(from_file, lambda path: SearchGraph(read_fst(path), transitions)), data
    yield partial(from_file, lambda path: list(read_fst_archive(path))), (b"utt " + toy.fst_bytes(fst)) * 2


TARGETS = {"binary": binary_archives, "text": text_archives, "names": names_and_lists, "models": models_and_graphs}
