"""Us against Kaldi: both sides in turn, on the same model, data and pruning, one thread each.

    python benchmarks/speed.py --an4 egs/an4/s5 --libri5 egs/mini_librispeech/s5 [row ...]

Kaldi's tools must be on PATH. Each recipe directory needs data/{train,test,lang}, exp/tri3 with its graph and decode,
and exp/tri3_ali. That of an4 also needs Kaldi's exp/ubm4, and exp/sgmm4 with its graph. Outputs go under $TMPDIR.

Times are the CPU seconds of whole processes, after one run that fills the cache of compiled kernels: the median, and
the range. The exit status is 1 if the two sides' results disagree, or if a ratio is below its bar.
"""

import argparse
import re
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import chdir
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import islice
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from timing import OURS, Times, cpu_seconds, in_turn, run, verdict

from kaldi_subspace import load_model, read_table, write_table
from kaldi_subspace.hmm.best_path import best_path
from kaldi_subspace.hmm.trellis import as_trellis
from kaldi_subspace.models.sgmm.estimate import estimate_loadings
from kaldi_subspace.models.sgmm.options import StateOptions
from kaldi_subspace.models.sgmm.update import update_states
from kaldi_subspace.startup import prepare_process
from kaldi_subspace.steps.alignments import AlignmentDir, read_transitions
from kaldi_subspace.steps.decoding.one_pass import Acoustics
from kaldi_subspace.steps.model_files import load_density
from kaldi_subspace.steps.options import JobOptions, RunOptions
from kaldi_subspace.steps.training.corpus import Corpus
from kaldi_subspace.steps.training.loop import training

COUNTERPART = (sys.executable, Path(__file__).resolve().with_name("counterparts.py"))
SGMM, GMM = "exp/sgmm4/final.mdl", "exp/tri3/final.mdl"
TRAIN = ("data/train", "data/lang", "exp/tri3_ali")


@dataclass
class Bench:
    """One row's setting. The working directory is the recipe's."""

    work: Path
    repeats: int
    search: tuple[float, float, float]  # the acoustic scale, the beam and the lattice beam
    kaldi_trained: list[str] | None

    def features(self, part: str) -> str:
        path = self.work / f"{part}.ark"
        if not path.exists():
            transforms = Path("exp/tri3_ali" if part == "train" else "exp/tri3/decode")
            with write_table(path) as writer:
                for utterance, feats in Acoustics(Path("data", part), Path(GMM), transforms).features().read():
                    writer[utterance] = feats
        return f"ark:{path}"

    def selection(self, part: str) -> str:
        """The option that gives a Kaldi tool its Gaussian selection."""
        if not (path := self.work / f"{part}.gselect").exists():
            run("sgmm2-gselect", SGMM, self.features(part), f"ark:{path}")
        return f"--gselect=ark,s,cs:{path}"

    @cached_property
    def kaldi_beams(self) -> list[str]:
        acwt, beam, lattice_beam = self.search
        limits = ["--max-active=7000", "--allow-partial=true"]
        return [f"--acoustic-scale={acwt}", f"--beam={beam}", f"--lattice-beam={lattice_beam}", *limits]

    def decoding(self, model_dir: Path | str, graph_dir: Path | str, *options: object) -> list[object]:
        beams = [f"--{name}={value}" for name, value in zip(("acwt", "beam", "lattice-beam"), self.search, strict=True)]
        inputs = f"--model-dir={model_dir}", "--transform-dir=exp/tri3/decode", graph_dir, "data/test"
        return [*OURS, "decode", "--decoder=builtin", *beams, *options, *inputs, self.work / "decode"]

    def race(self, ours: dict[str, list[object]], kaldi: dict[str, list[object]]) -> dict[str, Times]:
        for command in ours.values():
            run(*command)
        times = in_turn(self.repeats, {name: _timer(command) for name, command in (ours | kaldi).items()})
        for name, seconds in times.items():
            print(f"  {name:<40}{seconds}")
        return times


def _timer(command: list[object]) -> Callable[[], float]:
    return lambda: run(*command).cpu


def ratio(theirs: float, ours: float, bar: float, what: str = "") -> bool:
    return verdict(theirs >= bar * ours, f"{what}{theirs / ours:.2f} times as fast (bar: {bar:g})")


def same_loglikes(ours: Iterator[np.ndarray], theirs: Iterator[np.ndarray], what: str) -> bool:
    worst = np.concatenate(
        [(np.abs(a - b) / np.maximum(-b, 10)).max(axis=1) for a, b in zip(ours, theirs, strict=True)]
    )
    return verdict(worst.max() < 1e-4, f"{what} of {len(worst)} frames differ by a relative {worst.max():.1g} at most")


def same_lattices(ours: Path, theirs: Path, acwt: float) -> bool:
    alignments, depths = [], []
    for path in (ours, theirs):
        lattices = [as_trellis(lattice) for _, lattice in read_table(path, "lattice")]
        alignments.append(np.concatenate([best_path(lattice, acwt).alignment for lattice in lattices]))
        depths.append(sum(len(lattice.strings) for lattice in lattices) / len(alignments[-1]))
    agreement = np.mean(alignments[0] == alignments[1])
    return verdict(
        agreement >= 0.99 and abs(depths[0] / depths[1] - 1) < 0.05,
        f"best paths agree on {agreement:.3%} of the frames; lattice depth {depths[0]:.2f}, Kaldi's {depths[1]:.2f}",
    )


def error_rate(output: str) -> float:
    return float(re.findall(r"%WER (\S+)", output)[0])


def values(path: Path, kind: str = "matrix") -> Iterator:
    return (value for _, value in read_table(path, kind))


def gselect(bench: Bench) -> Iterator[bool]:
    """Gaussian selection, an4's training set"""
    feats, ours, theirs = bench.features("train"), bench.work / "ours.ark", bench.work / "train.gselect"
    times = bench.race(
        {"ours": [*COUNTERPART, "gselect", SGMM, feats.removeprefix("ark:"), ours]},
        {"sgmm2-gselect": ["sgmm2-gselect", SGMM, feats, f"ark:{theirs}"]},
    )
    pairs = zip(values(ours, "int-vector-list"), values(theirs, "int-vector-list"), strict=True)
    agreement = np.concatenate([(np.sort(a) == np.sort(b)).all(axis=1) for a, b in pairs]).mean()
    yield verdict(agreement >= 0.999, f"{agreement:.3%} of the frames get the same components")
    yield ratio(times["sgmm2-gselect"].median, times["ours"].median, 6)


def loglikes(bench: Bench) -> Iterator[bool]:
    """Every pdf's log-likelihood, an4's test set"""
    work, feats, pdf_of = bench.work, bench.features("test"), read_transitions(Path(SGMM)).pdf_of
    first_ids = np.unique(pdf_of[1:], return_index=True)[1] + 1
    (work / "all.txt").write_text("".join(f"0 0 {number} 0\n" for number in first_ids) + "0\n")
    run("fstcompile", work / "all.txt", graph := work / "all.fst")
    run(*OURS, "train-mfa", "--ubm=exp/ubm4", *TRAIN, work / "mfa")
    latgen = ["sgmm2-latgen-faster", bench.selection("test"), "--determinize-lattice=false"]
    narrow, nowhere = ["--beam=0.1", "--lattice-beam=0.1", "--min-active=0"], "ark:/dev/null"
    mapped = ["latgen-faster-mapped", "--determinize-lattice=false", *narrow]
    models = {"SGMM": SGMM, "MFA": work / "mfa", "GMM": GMM}
    times = bench.race(
        {name: [*OURS, "compute-loglikes", model, feats, f"ark:{work / name}.ark"] for name, model in models.items()},
        {
            "sgmm2-latgen-faster": [*latgen, *narrow, SGMM, graph, feats, nowhere],
            "latgen-faster-mapped": [*mapped, SGMM, graph, f"ark:{work}/SGMM.ark", nowhere],
        },
    )
    gmm = run("gmm-compute-likes", GMM, feats, f"ark:{work}/kaldi.ark").cpu
    print(f"  {'gmm-compute-likes':<40}{Times([gmm])}")
    yield same_loglikes(values(work / "GMM.ark"), values(work / "kaldi.ark"), "the GMM's log-likelihoods")

    # With nothing pruned, Kaldi's lattice holds every pdf's score at every frame.
    with write_table(work / "few.ark") as writer:
        for utterance, matrix in islice(read_table(feats), 3):
            writer[utterance] = matrix
    wide = ["--beam=1e5", "--lattice-beam=1e5", "--acoustic-scale=1"]
    run(*latgen, *wide, SGMM, graph, f"ark:{work}/few.ark", f"ark:{work}/wide.ark")
    dense = (
        -lattice.acoustic_cost[np.lexsort((pdf_of[lattice.ilabel], lattice.source))].reshape(-1, len(first_ids))
        for lattice in values(work / "wide.ark", "lattice")
    )
    yield same_loglikes(islice(values(work / "SGMM.ark"), 3), dense, "the SGMM's log-likelihoods")
    kaldi = Times(np.subtract(times["sgmm2-latgen-faster"], times["latgen-faster-mapped"]))
    print(f"  {'Kaldi, the difference':<40}{kaldi}")
    yield ratio(kaldi.median, times["SGMM"].median, 8, "SGMM: ")
    yield ratio(kaldi.median, times["MFA"].median, 20, "MFA: ")
    for name in ("MFA", "GMM"):
        print(f"         {name}: {gmm / times[name].median:.2f} times gmm-compute-likes")


def _updated(model, stats, flags: str):
    """Our estimators of the parameters that `sgmm2-est --update-flags` names, all from the same statistics."""
    plain = StateOptions(vector_smoothing=0, weight_smoothing=0, cov_smoothing=0)
    result = update_states(model, stats, plain, move_vectors="v" in flags)
    return replace(result, loadings=estimate_loadings(model, stats, model.loadings, 0)) if "M" in flags else result


def iteration(bench: Bench) -> Iterator[bool]:
    """One SGMM training iteration, from features and selection on disk to the next model on disk"""
    work, sgmm = bench.work, load_density(Path(SGMM))
    with write_table(work / "ali.ark") as writer:
        for utterance, alignment in AlignmentDir("exp/sgmm4").transition_ids():
            writer[utterance] = alignment
    run("ali-to-post", f"ark:{work}/ali.ark", f"ark:{work}/post.ark")
    inputs = bench.selection("train"), SGMM, bench.features("train"), f"ark,s,cs:{work}/post.ark", work / "acc"

    def kaldi_update(flags: str) -> float:
        return run("sgmm2-est", f"--update-flags={flags}", SGMM, work / "acc", work / "next.mdl").cpu

    def kaldi() -> float:
        return run("sgmm2-acc-stats", "--update-flags=vMwSc", *inputs).cpu + kaldi_update("vMwSc")

    corpus = Corpus.open(Path("data/train"), Path("data/lang"), Path("exp/sgmm4"))
    with training(work / "iteration", [corpus], None, JobOptions(), RunOptions()) as stage, threadpool_limits(1):

        def ours() -> None:
            stage.train(
                "SGMM", lambda: replace(sgmm), lambda m, s, _: _updated(m, s, "vMwSc"), 1, lambda _: sgmm.selector
            )

        ours()  # compiles, and selects
        times = in_turn(bench.repeats, {"ours": lambda: cpu_seconds(ours), "sgmm2-acc-stats, sgmm2-est": kaldi})
        for name, seconds in times.items():
            print(f"  {name:<40}{seconds}")
        stats = stage.gather(sgmm, "objective", sgmm.selector)
        for flags in ("vwSc", "MwSc"):  # the two updates that training alternates
            kaldi_update(flags)
            gains = [
                (stage.gather(model, "objective", sgmm.selector).loglike - stats.loglike) / stats.frames
                for model in (_updated(sgmm, stats, flags), load_density(work / "next.mdl"))
            ]
            text = f"updating {flags} gains {gains[0]:.4f} a frame, and {gains[1]:.4f} in sgmm2-est"
            yield verdict(abs(gains[0] / gains[1] - 1) <= 0.02, text)
    yield ratio(times["sgmm2-acc-stats, sgmm2-est"].median, times["ours"].median, 6)


def lattices(bench: Bench) -> Iterator[bool]:
    """Features to lattices with Kaldi's SGMM2, an4's test set"""
    feats, theirs, selection = bench.features("test"), bench.work / "kaldi.lat", bench.selection("test")
    latgen = [*bench.kaldi_beams, selection, SGMM, "exp/sgmm4/graph/HCLG.fst", feats, f"ark:{theirs}"]
    times = bench.race(
        {"ours": bench.decoding("exp/sgmm4", "exp/sgmm4/graph", "--skip-scoring=true")},
        {
            "sgmm2-gselect": ["sgmm2-gselect", SGMM, feats, f"ark:{bench.work}/test.gselect"],
            "sgmm2-latgen-faster": ["sgmm2-latgen-faster", *latgen],
        },
    )
    yield same_lattices(bench.work / "decode/lat.1.gz", theirs, bench.search[0])
    kaldi = Times(np.add(times["sgmm2-gselect"], times["sgmm2-latgen-faster"]))
    print(f"  {'Kaldi, the sum':<40}{kaldi}")
    yield ratio(kaldi.median, times["ours"].median, 3)


def search(bench: Bench) -> Iterator[bool]:
    """Search alone, on tri3's finished log-likelihoods, libri5's test set"""
    scores, ours, theirs = (bench.work / name for name in ("loglikes.ark", "ours.lat", "kaldi.lat"))
    run(*OURS, "compute-loglikes", GMM, bench.features("test"), f"ark:{scores}")
    inputs = GMM, "exp/tri3/graph/HCLG.fst"
    times = bench.race(
        {"ours": [*COUNTERPART, "latgen", *bench.search, *inputs, scores, ours]},
        {
            "latgen-faster-mapped": [
                "latgen-faster-mapped",
                *bench.kaldi_beams,
                *inputs,
                f"ark:{scores}",
                f"ark:{theirs}",
            ]
        },
    )
    yield same_lattices(ours, theirs, bench.search[0])
    yield ratio(times["latgen-faster-mapped"].median, times["ours"].median, 1)


def _sgmm_training(out_dir: Path, *options: str) -> list[object]:
    return [*OURS, "train-sgmm", "--num-gauss=400", "--num-substates=5000", "--stage=0", *options, *TRAIN, out_dir]


def whole_training(bench: Bench) -> Iterator[bool]:
    """A UBM of 400 Gaussians and an SGMM of 5,000 substates, libri5; one run each"""
    ours, theirs = bench.work / "sgmm", bench.work / "sgmm2"
    if bench.kaldi_trained:
        theirs, kaldi = Path(bench.kaldi_trained[0]), float(bench.kaldi_trained[1])
    else:
        kaldi = run("steps/train_ubm.sh", 400, *TRAIN, bench.work / "ubm").cpu
        options = "--spk-dim", 0, "--spk-dep-weights", "false"
        kaldi += run("steps/train_sgmm2.sh", *options, 2000, 5000, *TRAIN, bench.work / "ubm/final.ubm", theirs).cpu
    if not (theirs / "graph").exists():
        run("utils/mkgraph.sh", "data/lang", theirs, theirs / "graph")
    usage, rates = run(*_sgmm_training(ours)), []
    for name, seconds, model, graph in (("ours", usage.cpu, ours, "exp/tri3"), ("Kaldi", kaldi, theirs, theirs)):
        output = run(*bench.decoding(model, Path(graph, "graph"), "--word-ins-penalty=0")).output
        rates.append(error_rate(output))
        sizes = load_model(model).describe()
        print(f"  {name:<8}{seconds:6.0f} s, {sizes['substates']} substates, {sizes['parameters']} parameters")
    print(f"  our peak memory is {usage.megabytes:.0f} MB")
    yield verdict(rates[0] <= rates[1] + 0.3, f"error rate {rates[0]}%, and Kaldi's {rates[1]}% (bar: within 0.3)")
    yield ratio(kaldi, usage.cpu, 6)


def jobs(bench: Bench) -> Iterator[bool]:
    """Two jobs against one, libri5: the `training` row's command, and decoding. On the clock: two cores must be idle"""
    rates: dict[int, float] = {}

    def train(count: int) -> float:
        return run(*_sgmm_training(bench.work / f"nj{count}", f"--nj={count}")).wall

    def decode(count: int) -> float:
        usage = run(*bench.decoding(bench.work / f"nj{count}", "exp/tri3/graph", f"--nj={count}"))
        rates[count] = error_rate(usage.output)
        return usage.wall

    def separate(count: int) -> float:
        """Decodings that share nothing but the machine."""
        *command, out_dir = bench.decoding(bench.work / "nj1", "exp/tri3/graph")
        with ThreadPoolExecutor(count) as pool:
            return max(pool.map(lambda number: run(*command, f"{out_dir}{number}").wall, range(count)))

    def medians(stage: Callable[[int], float]) -> tuple[float, float]:
        times = in_turn(bench.repeats, {"one": partial(stage, 1), "two": partial(stage, 2)})
        print(f"  {stage.__name__}: one {times['one']}, two {times['two']}")
        return times["one"].median, times["two"].median

    yield ratio(*medians(train), 1.8)
    yield ratio(*medians(decode), 1.8)
    one, two = medians(separate)
    print(f"         two cores do {2 * one / two:.2f} times the work of one")
    yield verdict(abs(rates[1] - rates[2]) <= 0.2, f"error rates {rates[1]}% and {rates[2]}%")


def compilation(bench: Bench) -> Iterator[bool]:
    """What the first run spends on compiling, an4"""
    commands = {
        "decode": bench.decoding("exp/sgmm4", "exp/sgmm4/graph"),
        "train-sgmm": [*OURS, "train-sgmm", "--ubm=exp/ubm4", "--num-iters=3", "--stage=0", *TRAIN, bench.work / "few"],
    }
    for name, command in commands.items():
        cold, warm = (run(*command, NUMBA_CACHE_DIR=str(bench.work / "kernels")).cpu for _ in range(2))
        shutil.rmtree(bench.work / "kernels")
        yield verdict(cold - warm < 30, f"{name}: {cold - warm:.1f} s (bar: 30)")


ROWS = {
    "gselect": ("an4", gselect),
    "loglikes": ("an4", loglikes),
    "iteration": ("an4", iteration),
    "lattices": ("an4", lattices),
    "compilation": ("an4", compilation),
    "search": ("libri5", search),
    "training": ("libri5", whole_training),
    "jobs": ("libri5", jobs),
}
SEARCH = {"an4": (0.1, 20.0, 10.0), "libri5": (0.2, 13.0, 5.0)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", nargs="*", help=f"some of {', '.join(ROWS)} (default: all that the corpora allow)")
    for corpus in SEARCH:
        parser.add_argument(f"--{corpus}", type=lambda text: Path(text).resolve(), metavar="DIR")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument(
        "--kaldi-trained",
        nargs=2,
        metavar=("DIR", "SECONDS"),
        help="for `training`: what an earlier run of Kaldi's two scripts made in libri5's directory, and their time",
    )
    arguments = parser.parse_args()
    available = [name for name, (corpus, _) in ROWS.items() if getattr(arguments, corpus)]
    if not available or set(arguments.rows) - set(available):
        parser.error(f"with the corpora given, the rows are: {', '.join(available) or 'none'}")
    prepare_process()
    results = []
    with tempfile.TemporaryDirectory() as work:
        for name in arguments.rows or available:
            corpus, row = ROWS[name]
            print(f"{name}: {row.__doc__}", flush=True)
            Path(work, corpus).mkdir(exist_ok=True)
            with chdir(getattr(arguments, corpus)):
                results += row(Bench(Path(work, corpus), arguments.repeats, SEARCH[corpus], arguments.kaldi_trained))
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
