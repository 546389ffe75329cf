"""Time and memory at full scale. Run it in a recipe directory with data/{train,test,lang}, exp/tri3 and exp/tri3_ali.

    python benchmarks/scale.py [training] [decoding] [sgmm] [plda] [bshmm] [graph] [hour]

Times are CPU seconds on one thread. `training` and `plda` take up to 5 GB under $TMPDIR. The three models need no
recipe directory. The exit status is 1 if a bar is missed.
"""

import argparse
import operator
import resource
import shutil
import struct
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from timing import OURS, Usage, cpu_seconds, run, verdict

from kaldi_subspace import read_table, write_table
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.startup import prepare_process

DECODE = (*OURS, "decode", "--decoder=builtin", "--acwt=0.2", "--lattice-beam=5", "--model-dir=exp/tri3")
HOUR = 360_000  # frames


def _repeat_data(source: Path, target: Path, copies: int, utterances: int | None) -> None:
    """Each copy's utterances and speakers get its number as a prefix."""
    target.mkdir()
    for name in ("feats.scp", "cmvn.scp", "utt2spk"):
        rows = [line.partition(" ")[::2] for line in (source / name).read_text().splitlines()]
        rows = rows if name == "cmvn.scp" else rows[:utterances]
        lines = (f"{n}-{key} {f'{n}-' * (name == 'utt2spk')}{rest}\n" for n in range(copies) for key, rest in rows)
        (target / name).write_text("".join(lines))


def _repeat_tables(source: Path, target: Path, copies: int) -> None:
    shutil.copytree(source, target, ignore=shutil.ignore_patterns("ali.*", "trans.*", "lat.*", "log"))
    target.chmod(0o755)
    for path in (*source.glob("ali.*.gz"), *source.glob("trans.*")):
        with write_table(target / path.name) as writer:
            for n in range(copies):
                for key, value in read_table(path):
                    writer[f"{n}-{key}"] = value


def _copies(work: Path, part: str, tables: str) -> Iterator[tuple[Path, Path, Path]]:
    """Data, tables and output: for a few utterances, which fill the cache of kernels, then one copy, and then ten."""
    for number, (copies, utterances) in enumerate(((1, 10), (1, None), (10, None))):
        (own := work / str(number)).mkdir()
        _repeat_data(Path("data", part), own / "data", copies, utterances)
        _repeat_tables(Path(tables), own / "tables", copies)
        yield own / "data", own / "tables", own / "exp"


def _in_proportion(small: Usage, large: Usage) -> bool:
    return verdict(
        large.cpu < 12 * small.cpu and large.megabytes < 1.1 * small.megabytes,
        f"{small.cpu:.1f} s and {small.megabytes:.0f} MB; ten times the speech, {large.cpu:.1f} s and "
        f"{large.megabytes:.0f} MB (bar: under 12 times the time, and a tenth more memory)",
    )


def training(work: Path) -> Iterator[bool]:
    """The training set, and ten copies of it: three iterations of an SGMM too small to hide a growth in memory"""
    sizes = f"--ubm={work}/ubm", "--num-iters=3", "--num-substates=2000", "--phn-dim=16", "--pdfs-per-group=1"
    usages: list[Usage] = []
    for data, alignments, out in _copies(work, "train", "exp/tri3_ali"):
        if not usages:
            run(*OURS, "train-ubm", 24, data, "data/lang", alignments, work / "ubm")
        usages.append(run(*OURS, "train-sgmm", *sizes, data, "data/lang", alignments, out))
    yield _in_proportion(*usages[1:])


def decoding(work: Path) -> Iterator[bool]:
    """The test set, and ten copies of it, decoded with tri3"""
    usages = [
        run(*DECODE, f"--transform-dir={transforms}", "exp/tri3/graph", data, out)
        for data, transforms, out in _copies(work, "test", "exp/tri3/decode")
    ]
    yield _in_proportion(*usages[1:])


def hour(work: Path) -> Iterator[bool]:
    """One utterance of six minutes, and one of an hour, joined from one speaker's and decoded with tri3"""
    data, usages = DataDir("data/test"), []
    speaker, own = next(iter(data.spk2utt.items()))
    feats = np.concatenate([matrix for key, matrix in read_table("scp:data/test/feats.scp") if key in own])
    for frames in (HOUR // 100, HOUR // 10, HOUR):  # the first run fills the cache of compiled kernels
        (joined := work / str(frames)).mkdir()
        with write_table(f"ark,scp:{joined}/feats.ark,{joined}/feats.scp") as writer:
            writer["joined"] = np.resize(feats, (frames, feats.shape[1]))
        (joined / "utt2spk").write_text(f"joined {speaker}\n")
        shutil.copyfile("data/test/cmvn.scp", joined / "cmvn.scp")
        usages.append(run(*DECODE, "--transform-dir=exp/tri3/decode", "exp/tri3/graph", joined, joined / "decode"))
    for name, usage in zip(("six minutes", "an hour"), usages[1:], strict=True):
        yield verdict(usage.megabytes < 1000, f"{name}: {usage.cpu:.1f} s and {usage.megabytes:.0f} MB (bar: 1,000)")


def graph(work: Path) -> Iterator[bool]:
    """A random graph of ten million arcs, in both of OpenFst's layouts"""
    from kaldi_subspace.hmm.graph import SearchGraph
    from kaldi_subspace.io.fst import read_fst
    from kaldi_subspace.steps.alignments import read_transitions

    rng, num_states, fan_out, path = np.random.default_rng(0), 2_500_000, 4, work / "HCLG.fst"
    transitions = read_transitions(Path("exp/tri3/final.mdl"))
    SearchGraph(read_fst("exp/tri3/graph/HCLG.fst"), transitions)  # compiles
    states = np.zeros((num_states, 3 + 4 * fan_out), np.int32)  # as a vector FST stores them
    states[:, 1] = fan_out
    states[:, 3::4] = rng.choice(np.flatnonzero(transitions.is_self_loop), (num_states, fan_out))
    states[:, 6::4] = rng.integers(num_states, size=(num_states, fan_out))
    const_states = np.zeros((num_states, 5), np.int32)
    const_states[:, 1], const_states[:, 2] = fan_out * np.arange(num_states), fan_out
    for layout, parts in ((b"vector", [states]), (b"const", [const_states, states[:, 3:]])):
        names = struct.pack(f"<ii{len(layout)}si8s", 2125659606, len(layout), layout, 8, b"standard")
        header = names + struct.pack("<iiQqqq", 2, 0, 1, 0, num_states, fan_out * num_states)
        path.write_bytes(b"".join([header, *(part.tobytes() for part in parts)]))
        seconds = cpu_seconds(lambda: SearchGraph(read_fst(path), transitions))
        yield verdict(seconds < 10, f"{layout.decode()}: ready to search in {seconds:.1f} s (bar: 10)")


def _score(model) -> list:
    """Returns the frames, with their selection."""
    import random_models

    batches = [random_models.frames(model, 8192) for _ in range(4)]
    first, later = (cpu_seconds(partial(model.score, batches[0].feats[:368])) for _ in range(2))
    print(f"  {model.describe()['parameters'] / 1e6:.0f} million parameters")
    print(f"  scoring: {first - later:.1f} s to set up, then {later / 0.368:.2f} ms a frame")
    return batches


def _large_model(work: Path, build: Callable, update: Callable) -> Iterator[bool]:
    """What a decoding job does, and then what a training stage with one job does."""
    from kaldi_subspace.steps.running import exchange

    exchange.save(work / "model", build())
    batches = _score(exchange.load(work / "model"))
    model = exchange.load(work / "model")
    stats = model.new_statistics()
    for array in vars(stats).values():
        array += 1e-9  # memory that is never written is not counted
    first, *later = (cpu_seconds(partial(model.accumulate, batch, stats)) for batch in batches)
    print(f"  statistics: {first - later[-1]:.1f} s to set up, then {np.median(later) / 8192e-6:.0f} us a frame")
    size = sum(np.asarray(array).nbytes for array in vars(stats).values()) / 1e9
    writing = cpu_seconds(lambda: exchange.save(work / "stats", stats))
    print(f"  update: {cpu_seconds(lambda: exchange.save(work / 'next', update(model, stats))):.0f} s")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    adding = cpu_seconds(lambda: operator.iadd(stats, exchange.load(work / "stats")))
    print(f"  a job's statistics are {size:.2f} GB: {writing:.1f} s to write, and {adding:.1f} s to read and add")
    yield verdict(peak < 8 and np.isfinite(stats.loglike), f"peak memory {peak:.1f} GB (bar: 8)")


def sgmm(work: Path) -> Iterator[bool]:
    """A random SGMM of 8,000 states, 120,000 substates, 800 components and a subspace of 50 dimensions"""
    import random_models

    from kaldi_subspace.models.sgmm.options import StateOptions
    from kaldi_subspace.models.sgmm.update import update_states

    return _large_model(
        work, lambda: random_models.sgmm(8000, 120_000, 800, 50), lambda m, s: update_states(m, s, StateOptions())
    )


def plda(work: Path) -> Iterator[bool]:
    """A random PLDA model of 8,000 states that each have a variable in all 400 components, in 117 dimensions"""
    import random_models

    from kaldi_subspace.models.plda.options import PldaOptions
    from kaldi_subspace.models.plda.update import update_plda

    classes = np.arange(8000) // 60
    return _large_model(
        work, lambda: random_models.plda(8000, 400, 400), lambda m, s: update_plda(m, s, classes, PldaOptions())
    )


def bshmm(work: Path) -> Iterator[bool]:
    """A random BSHMM of 420,000 components, each with 7 basis vectors"""
    import random_models

    from kaldi_subspace.models.bshmm.prior import StatePrior
    from kaldi_subspace.models.bshmm.update import update_bshmm

    prior = StatePrior(np.zeros((5000, 40)), np.ones((5000, 40)), np.full(40, 0.02))
    return _large_model(work, lambda: random_models.bshmm(5000, 84), lambda m, s: update_bshmm(m, s, prior, 50.0))


CHECKS = {check.__name__: check for check in (training, decoding, sgmm, plda, bshmm, graph, hour)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("checks", nargs="*", default=list(CHECKS))
    names = parser.parse_args().checks
    if unknown := set(names) - set(CHECKS):
        parser.error(f"no such check: {', '.join(unknown)}")
    if len(names) > 1:  # a process for each, so that each has a peak of its own
        return max(subprocess.call([sys.executable, __file__, name]) for name in names)
    prepare_process()
    check = CHECKS[names[0]]
    print(f"{names[0]}: {check.__doc__}", flush=True)
    with tempfile.TemporaryDirectory() as work, threadpool_limits(1):
        return int(not all(list(check(Path(work)))))


if __name__ == "__main__":
    sys.exit(main())
