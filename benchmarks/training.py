"""One training iteration, ours against `sgmm2-acc-stats` and `sgmm2-est`, on one thread. Run it in a recipe directory.

    python benchmarks/training.py --ubm exp/ubm4/final.ubm data/train data/lang exp/sgmm4

<sgmm-dir> is an SGMM2 that Kaldi trained, with its alignments. Both sides start from finished features and Gaussian
selection on disk, and end with the next model on disk. Times are CPU seconds. Ours are taken within a run.

Fails if an MFA iteration is not twice as fast as Kaldi's, or if either of the two updates that we alternate, with no
smoothing, does not gain on Kaldi's model within 2% of what `sgmm2-est` gains with those flags.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from kaldi_subspace import write_table
from kaldi_subspace.allocator import reuse_freed_memory
from kaldi_subspace.models.mfa.options import MfaOptions
from kaldi_subspace.models.mfa.update import flat_start, initial_background, update_mfa
from kaldi_subspace.models.sgmm.estimate import estimate_loadings
from kaldi_subspace.models.sgmm.options import StateOptions
from kaldi_subspace.models.sgmm.update import update_states
from kaldi_subspace.steps.model_files import load_density
from kaldi_subspace.steps.options import JobOptions, RunOptions
from kaldi_subspace.steps.training.corpus import Corpus
from kaldi_subspace.steps.training.loop import training
from kaldi_subspace.steps.training.ubm import read_ubm


def cpu_seconds(work: Callable[[], object]) -> float:
    before, own = os.times(), time.process_time()
    work()
    after = os.times()
    children = after.children_user + after.children_system - before.children_user - before.children_system
    return children + time.process_time() - own


def updated(model, stats, flags: str):
    """Our estimators of the parameters that `sgmm2-est --update-flags` names, all from the same statistics."""
    plain = StateOptions(vector_smoothing=0, weight_smoothing=0, cov_smoothing=0)
    result = update_states(model, stats, plain, move_vectors="v" in flags)
    return replace(result, loadings=estimate_loadings(model, stats, model.loadings, 0)) if "M" in flags else result


def compare(args: argparse.Namespace, work: Path) -> bool:
    def kaldi(command: str) -> None:
        subprocess.run(command, shell=True, check=True, cwd=work, stderr=subprocess.DEVNULL)

    def kaldi_iteration(options: str = "") -> None:
        options += " --update-flags=vMwSc --gselect=ark,s,cs:gselect"
        kaldi(f"sgmm2-acc-stats {options} 0.mdl ark:feats ark,s,cs:post acc")
        kaldi("sgmm2-est --update-flags=vMwSc 0.mdl acc 1.mdl")

    corpus = Corpus.open(args.data, args.lang, args.sgmm_dir)
    (work / "0.mdl").symlink_to((args.sgmm_dir / "final.mdl").resolve())
    with write_table(work / "feats") as feats, write_table(work / "ali") as alignments:
        for utt, matrix in corpus.features.read():
            feats[utt] = matrix
        for utt, alignment in corpus.alignments.transition_ids():
            alignments[utt] = alignment
    kaldi("sgmm2-gselect 0.mdl ark:feats ark:gselect && ali-to-post ark:ali ark:post")
    sgmm, ubm, options = load_density(work / "0.mdl"), read_ubm(args.ubm), MfaOptions()
    with training(work / "ours", [corpus], None, JobOptions(), RunOptions()) as stage:

        def mfa_iterations(model, count):
            def update(current, stats, _):
                return update_mfa(current, stats, corpus.pdf_classes, options, shrink=False)

            return stage.train(
                "MFA", lambda: model, update, count, lambda m: None if len(m.pairs) else ubm.gaussian_selector
            )

        def sgmm_iteration():
            selector = sgmm.ubm.gaussian_selector
            return stage.train(
                "SGMM", lambda: replace(sgmm), lambda m, s, _: updated(m, s, "vMwSc"), 1, lambda _: selector
            )

        mfa = mfa_iterations(flat_start(initial_background(ubm, options.variance_kept), ubm, corpus.num_pdfs), 2)
        sgmm_iteration()  # compiles, and selects
        contestants = {"Kaldi": kaldi_iteration, "SGMM": sgmm_iteration, "MFA": lambda: mfa_iterations(replace(mfa), 1)}
        rounds = [{name: cpu_seconds(run) for name, run in contestants.items()} for _ in range(args.repeats)]
        kaldi_iteration("--rand-prune=0.01")
        gather = partial(stage.gather, name="objective", selector=sgmm.ubm.gaussian_selector)
        stats, gains = gather(sgmm), {}
        for flags in ("vwSc", "MwSc", "vMwSc"):
            kaldi(f"sgmm2-est --update-flags={flags} 0.mdl acc 1.mdl")
            models = updated(sgmm, stats, flags), load_density(work / "1.mdl")
            gains[flags] = [(gather(model).loglike - stats.loglike) / stats.frames for model in models]
    medians = {name: statistics.median(times[name] for times in rounds) for name in contestants}
    for name, median in medians.items():
        low, high = (pick(times[name] for times in rounds) for pick in (min, max))
        print(f"{name:6}{median:6.2f} s ({low:.2f} to {high:.2f})  {medians['Kaldi'] / median:.1f} times Kaldi's speed")
    print(f"MFA has {mfa.progress()}")
    for flags, (ours, theirs) in gains.items():
        print(f"gain per frame with {flags}: ours {ours:.5f}, sgmm2-est {theirs:.5f}")
    agree = all(abs(gains[flags][0] / gains[flags][1] - 1) <= 0.02 for flags in ("vwSc", "MwSc"))
    return medians["Kaldi"] >= 2 * medians["MFA"] and agree


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--ubm", type=Path, required=True)
    parser.add_argument("--repeats", type=int, default=3)
    for name in ("data", "lang", "sgmm_dir"):
        parser.add_argument(name, type=Path)
    args = parser.parse_args()
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    reuse_freed_memory()
    with tempfile.TemporaryDirectory() as work, threadpool_limits(1):
        return 0 if compare(args, Path(work)) else 1


if __name__ == "__main__":
    sys.exit(main())
