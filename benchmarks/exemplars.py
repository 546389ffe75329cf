"""How many times faster than real time words are recognised, in CPU seconds on one thread. It fails below 10.

python benchmarks/exemplars.py posteriors <dict-dir> <posteriorgrams>   # each recogniser by itself
python benchmarks/exemplars.py audio <dict-dir> <data> <nnet-dir>       # the three commands, start-up included
"""

import argparse
import os
import resource
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from kaldi_subspace import read_table
from kaldi_subspace.exemplar.options import ConnectedOptions
from kaldi_subspace.exemplar.recognition import connected_evidence, error_costs, posterior_costs, template_costs
from kaldi_subspace.exemplar.search import best_segments
from kaldi_subspace.steps.exemplar.dictionary_files import load_dictionaries

FRAME_SHIFT, BAR = 0.01, 10


def from_posteriors(dict_dir: Path, data: Path) -> bool:
    vocabulary, _ = load_dictionaries(dict_dir)
    utterances = [posteriors for _, posteriors in read_table(data / "feats.scp")]
    speech = FRAME_SHIFT * sum(map(len, utterances))

    def connected(posteriors: np.ndarray, search: str) -> object:
        own = ConnectedOptions(search=search)
        evidence = connected_evidence(posteriors, vocabulary, own)
        return best_segments(
            evidence, vocabulary.durations, own.word_ins_penalty[0], own.duration_penalty, own.order_weight
        )

    recognisers = {
        "error": lambda own: error_costs(own, vocabulary),
        "posterior": lambda own: posterior_costs(own, vocabulary),
        "dtw": lambda own: template_costs(own, vocabulary, "symmetric-kl"),
        "blockwise": lambda own: connected(own, "blockwise"),
        "collaborative": lambda own: connected(own, "collaborative"),
    }
    print(f"{len(vocabulary.words)} words, {len(vocabulary.joint.atoms)} atoms, {speech:.0f} s of speech")
    medians = []
    for name, recognise in recognisers.items():
        recognise(utterances[0])  # loads the compiled loops
        speeds = []
        for _ in range(3):
            began = time.process_time()
            for posteriors in utterances:
                recognise(posteriors)
            speeds.append(speech / (time.process_time() - began))
        medians.append(statistics.median(speeds))
        print(f"{name}: {medians[-1]:.0f} ({min(speeds):.0f}-{max(speeds):.0f}) times real time")
    return min(medians) >= BAR


def from_audio(dict_dir: Path, data: Path, nnet_dir: Path) -> bool:
    environment, spent = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}, [0.0]
    with tempfile.TemporaryDirectory() as scratch:
        audio, post = shutil.copytree(data, Path(scratch, "audio")), Path(scratch, "post")
        for command in (
            ["make-features", "--nj=1", "--use-energy=false", audio],
            ["make-posteriorgrams", "--device=cpu", nnet_dir, audio, post],
            ["recognize-isolated", dict_dir, post, Path(scratch, "decode")],
        ):
            arguments = [sys.executable, "-m", "kaldi_subspace", *map(str, command)]
            subprocess.run(arguments, env=environment, check=True, stdout=subprocess.DEVNULL)
            spent.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]))
            print(f"{command[0]}: {spent[-1] - spent[-2]:.1f} s")
        speech = FRAME_SHIFT * sum(len(posteriors) for _, posteriors in read_table(post / "feats.scp"))
    print(f"{speech:.0f} s of speech: {speech / spent[-1]:.0f} times real time")
    return speech / spent[-1] >= BAR


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    modes = parser.add_subparsers(dest="mode", required=True)
    modes.add_parser("posteriors").add_argument("paths", type=Path, nargs=2)
    modes.add_parser("audio").add_argument("paths", type=Path, nargs=3)
    arguments = parser.parse_args()
    with threadpool_limits(1):
        passed = from_audio(*arguments.paths) if arguments.mode == "audio" else from_posteriors(*arguments.paths)
    sys.exit(not passed)


if __name__ == "__main__":
    main()
