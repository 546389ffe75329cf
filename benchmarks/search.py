"""The built-in search against Kaldi's `latgen-faster-mapped`, and at scale. Run it in a recipe directory.

race:  both decoders as whole processes, on the same finished log-likelihoods. Fails if ours is the slower, or if
       their best paths differ on more than 1% of the frames.
hour:  one utterance of an hour, made by joining the data's own, decoded from blocks of log-likelihoods.
graph: loads a random graph of ten million arcs, in both of OpenFst's layouts.

Times are CPU seconds on one thread. The log-likelihoods are kept under $TMPDIR, 4 bytes for each frame and pdf.
"""

import argparse
import itertools
import os
import resource
import statistics
import struct
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kaldi_subspace.hmm.best_path import best_path
from kaldi_subspace.hmm.determinize import determinize
from kaldi_subspace.hmm.graph import SearchGraph
from kaldi_subspace.hmm.options import SearchOptions
from kaldi_subspace.hmm.search import BeamSearch
from kaldi_subspace.hmm.trellis import as_trellis
from kaldi_subspace.io.fst import read_fst
from kaldi_subspace.io.tables import read_table, write_table
from kaldi_subspace.steps.alignments import read_transitions

HOUR = 360_000  # frames


def new_search(args: argparse.Namespace) -> BeamSearch:
    graph = SearchGraph(read_fst(args.graph), read_transitions(args.model))
    return BeamSearch(graph, SearchOptions(args.acwt, args.beam, args.lattice_beam))


def loglikes(args: argparse.Namespace) -> Iterator[tuple[str, np.ndarray]]:
    from kaldi_subspace.steps.decoding.one_pass import Acoustics

    acoustics = Acoustics(args.data, args.model, args.transform_dir)
    model = acoustics.model()
    return ((utterance, model.loglikes(feats)) for utterance, feats in acoustics.features().read())


def contestant(args: argparse.Namespace) -> None:
    """Our side of the race: what `latgen-faster-mapped` does."""
    search = new_search(args)
    with write_table(args.work / "ours.ark", "lattice") as writer:
        for utterance, matrix in read_table(args.work / "loglikes.ark", "matrix"):
            lattice = search.decode([matrix]).lattice
            writer[utterance] = determinize(lattice, args.acwt, args.lattice_beam).trellis.to_lattice()


def cpu_seconds(command: list[str]) -> float:
    before = os.times()
    subprocess.run(command, check=True, stderr=subprocess.DEVNULL, env=os.environ | {"OPENBLAS_NUM_THREADS": "1"})
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def race(args: argparse.Namespace) -> None:
    with write_table(args.work / "loglikes.ark") as writer:
        for utterance, matrix in loglikes(args):
            writer[utterance] = matrix
    beams = [f"--beam={args.beam}", f"--lattice-beam={args.lattice_beam}", "--max-active=7000", "--allow-partial=true"]
    files = [str(args.model), str(args.graph), f"ark:{args.work}/loglikes.ark", f"ark:{args.work}/kaldi.ark"]
    commands = {
        "ours": [sys.executable, *sys.argv, "--contestant", str(args.work)],
        "kaldi": ["latgen-faster-mapped", f"--acoustic-scale={args.acwt}", *beams, *files],
    }
    cpu_seconds(commands["ours"])  # compiles the kernels
    rounds = [[cpu_seconds(command) for command in commands.values()] for _ in range(args.repeats)]
    medians, alignments = [], []
    for name, seconds in zip(commands, zip(*rounds, strict=True), strict=True):
        lattices = [as_trellis(lattice) for _, lattice in read_table(args.work / f"{name}.ark", "lattice")]
        alignments.append(np.concatenate([path.alignment for lat in lattices if (path := best_path(lat, args.acwt))]))
        medians.append(statistics.median(seconds))
        depth = sum(len(lattice.strings) for lattice in lattices) / len(alignments[-1])
        print(f"{name}: {medians[-1]:.2f} s ({min(seconds):.2f} to {max(seconds):.2f}), lattice depth {depth:.2f}")
    agreement = np.mean(alignments[0] == alignments[1])
    print(f"{medians[1] / medians[0]:.1f} times as fast; best paths agree on {agreement:.3%} of the frames")
    if agreement < 0.99 or medians[0] > medians[1]:
        sys.exit(1)


def hour(args: argparse.Namespace) -> None:
    def blocks() -> Iterator[np.ndarray]:
        left = HOUR
        for _, matrix in itertools.chain.from_iterable(loglikes(args) for _ in itertools.count()):
            yield matrix[:left]
            if (left := left - len(matrix)) <= 0:
                return

    start = time.process_time()
    lattice = as_trellis(new_search(args).decode(blocks()).lattice)
    searched = time.process_time()
    output, beam = determinize(lattice, args.acwt, args.lattice_beam)
    print(
        f"{output.num_frames} frames: model and search {searched - start:.1f} s, "
        f"determinisation {time.process_time() - searched:.1f} s at beam {beam:.1f}, {len(output.source)} arcs, "
        f"peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss >> 10} MiB"
    )


def graph(args: argparse.Namespace) -> None:
    rng, num_states, fan_out = np.random.default_rng(0), 2_500_000, 4
    transitions = read_transitions(args.model)
    states = np.zeros((num_states, 3 + 4 * fan_out), np.int32)  # as a vector FST stores them
    states[:, 1] = fan_out
    states[:, 3::4] = rng.choice(np.flatnonzero(transitions.is_self_loop), (num_states, fan_out))
    states[:, 6::4] = rng.integers(num_states, size=(num_states, fan_out))
    const_states = np.zeros((num_states, 5), np.int32)
    const_states[:, 1], const_states[:, 2] = fan_out * np.arange(num_states), fan_out
    for layout, parts in ((b"vector", [states]), (b"const", [const_states, states[:, 3:]])):
        names = struct.pack(f"<ii{len(layout)}si8s", 2125659606, len(layout), layout, 8, b"standard")
        header = names + struct.pack("<iiQqqq", 2, 0, 1, 0, num_states, fan_out * num_states)
        (args.work / "HCLG.fst").write_bytes(b"".join([header, *(part.tobytes() for part in parts)]))
        start = time.process_time()
        loaded = SearchGraph(read_fst(args.work / "HCLG.fst"), transitions)
        print(f"{layout.decode()}: {len(loaded.arcs)} arcs ready to search in {time.process_time() - start:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("what", choices=("race", "hour", "graph"))
    parser.add_argument("--model", type=Path, default="exp/tri3/final.mdl")
    parser.add_argument("--graph", type=Path, default="exp/tri3/graph/HCLG.fst")
    parser.add_argument("--data", type=Path, default="data/test")
    parser.add_argument("--transform-dir", type=lambda text: Path(text) if text else None, default="exp/tri3/decode")
    parser.add_argument("--acwt", type=float, default=0.2)
    parser.add_argument("--beam", type=float, default=13.0)
    parser.add_argument("--lattice-beam", type=float, default=5.0)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--contestant", type=Path, dest="work", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.work:
        contestant(args)
        return
    with tempfile.TemporaryDirectory() as work:
        args.work = Path(work)
        {"race": race, "hour": hour, "graph": graph}[args.what](args)


if __name__ == "__main__":
    main()
