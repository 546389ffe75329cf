"""Our side of two Kaldi tools that have no command here, each as a whole process.

python benchmarks/counterparts.py gselect <sgmm> <feats.ark> <gselect.ark>
python benchmarks/counterparts.py latgen <acwt> <beam> <lattice-beam> <model> <graph> <loglikes.ark> <lattices.ark>
"""

import sys
from itertools import islice
from pathlib import Path

from kaldi_subspace.startup import prepare_process


def gselect(model: str, feats: str, out: str) -> None:
    """Some thousands of frames at a time, as in training."""
    import numpy as np

    from kaldi_subspace import load_model, read_table, write_table

    selector, entries = load_model(model).density.selector, iter(read_table(Path(feats), "matrix"))
    with write_table(Path(out), "int-vector-list") as writer:
        while batch := dict(islice(entries, 32)):
            selection, start = selector.select(np.concatenate(list(batch.values()))), 0
            for utterance, matrix in batch.items():
                writer[utterance] = selection[start : start + len(matrix)]
                start += len(matrix)


def latgen(acwt: str, beam: str, lattice_beam: str, model: str, graph: str, loglikes: str, out: str) -> None:
    from kaldi_subspace import read_table, write_table
    from kaldi_subspace.hmm.determinize import determinize
    from kaldi_subspace.hmm.graph import SearchGraph
    from kaldi_subspace.hmm.options import SearchOptions
    from kaldi_subspace.hmm.search import BeamSearch
    from kaldi_subspace.io.fst import read_fst
    from kaldi_subspace.steps.alignments import read_transitions

    options = SearchOptions(float(acwt), float(beam), float(lattice_beam))
    search = BeamSearch(SearchGraph(read_fst(graph), read_transitions(Path(model))), options)
    with write_table(Path(out), "lattice") as writer:
        for utterance, matrix in read_table(Path(loglikes), "matrix"):
            lattice = search.decode([matrix]).lattice
            writer[utterance] = determinize(lattice, options.acwt, options.lattice_beam).trellis.to_lattice()


if __name__ == "__main__":
    prepare_process()
    {"gselect": gselect, "latgen": latgen}[sys.argv[1]](*sys.argv[2:])
