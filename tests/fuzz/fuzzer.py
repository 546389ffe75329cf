"""Feeds damaged files to our parsers. Anything but a value or a one-line InputError is a finding.

    python -m tests.fuzz.fuzzer [--seconds 600] [--seed 0] [--findings DIR] binary|text|names|models

Mutants that give a new message are mutated further. Compiled code runs with bounds checks. A case may take 5 CPU
seconds and 256 MiB of address space. Commands in specifiers are forbidden. Linux only.
"""

import argparse
import contextlib
import faulthandler
import logging
import os
import random
import re
import resource
import signal
import struct
import sys
import tempfile
import time
import traceback
import warnings
from pathlib import Path

from kaldi_subspace import InputError

INTEGERS = [
    0,
    1,
    2,
    3,
    4,
    -1,
    -2,
    255,
    256,
    65535,
    10**6,
    2**24,
    2**28,
    2**30,
    2**31 - 1,
    -(2**31),
    0x7F800000,
    0x7FC00000,
]
PIECES = [
    *(
        b"[",
        b"]",
        b";",
        b",",
        b"_",
        b":",
        b"|",
        b" ",
        b"\n",
        b"\r",
        b"\t",
        b"\0",
        b"\4",
        b"\x08",
        b"\0B",
        b"-",
        b"'",
        b"=",
    ),
    *(b"nan", b"inf", b"1e999", b"-1", b"0", b"999999999", b"2147483647", b"9" * 30, b"9" * 5000, b"rows=", b"dim="),
    *(b"\xef\xbb\xbf", b"\xff\xfe", b"\x1f\x8b", b"FM ", b"DV ", b"CM ", b"CM2 ", b"SM ", b"SV ", b"RIFF", b"PKL"),
]


def mutate(rng, original, other):
    data = bytearray(original)
    for _ in range(rng.choice([1, 1, 1, 2, 3, 6])):
        at, length = rng.randint(0, len(data)), rng.choice([1, 1, 2, 4, 5, 16, 64])
        match rng.randrange(9):
            case 0:
                data[at : at + 1] = rng.randbytes(1)
            case 1:
                data[at : at + 4] = struct.pack("<i", rng.choice(INTEGERS))
            case 2 if (width := data.find(4, at)) >= 0:  # one of Kaldi's binary numbers
                data[width + 1 : width + 5] = struct.pack("<i", rng.choice(INTEGERS))
            case 3 if number := re.search(rb"[-.0-9]+", data[at:]):
                data[at + number.start() : at + number.end()] = rng.choice(
                    [b"%d" % rng.choice(INTEGERS), rng.choice(PIECES)]
                )
            case 4:
                del data[at : at + rng.choice([length, length, len(data)])]
            case 5:
                data[at:at] = data[at : at + length] * rng.choice([1, 2, 300])
            case 6:
                start = rng.randint(0, len(other))
                data[at : at + length] = other[start : start + rng.choice([length, len(other)])]
            case 7 if at < len(data):
                data[at] ^= 1 << rng.randrange(8)
            case _:
                data[at : at + rng.randrange(2)] = rng.choice(PIECES)
    return bytes(data[: 1 << 16])


def outcome(read, data):
    """The message, less its particulars. Raises whatever else the reader does."""
    try:
        with warnings.catch_warnings(action="error", category=RuntimeWarning):
            read(data)
    except InputError as error:
        assert "\n" not in str(error), "a message of several lines"
        return " ".join(re.findall(r"(?<= )[a-z]+(?= )", re.sub("'.*'", "", str(error))))[-60:]
    return "a value"


def cases(seeds, seed):
    """Endless (reader, bytes). Send back each outcome."""
    rng = random.Random(seed)
    pools = [{None: data} for _, data in seeds]
    while True:
        index = rng.randrange(len(seeds))
        (read, valid), pool = seeds[index], pools[index]
        data = mutate(rng, valid if rng.random() < 0.6 else rng.choice([*pool.values()]), rng.choice(seeds)[1])
        result = yield read, data
        if len(pool) < 200:
            pool.setdefault(result, data)


def _hang(*_):
    raise KeyboardInterrupt("a hang")  # which no reader catches


def fuzz(seeds, seconds, seed, findings):
    for read, data in seeds:  # compiles and imports, before the limits apply
        outcome(read, data)
    in_use = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (in_use + (256 << 20), resource.getrlimit(resource.RLIMIT_AS)[1]))
    signal.signal(signal.SIGPROF, _hang)
    source, result, count, values, found = cases(seeds, seed), None, 0, 0, set()
    start, cpu_start = time.monotonic(), time.process_time()
    while time.monotonic() - start < seconds:
        read, data = source.send(result)
        signal.setitimer(signal.ITIMER_PROF, 5)
        try:
            result = outcome(read, data)
        except (Exception, KeyboardInterrupt) as error:
            if isinstance(error, KeyboardInterrupt) and not error.args:
                break
            frames = [
                frame for frame in traceback.extract_tb(error.__traceback__) if "kaldi_subspace" in frame.filename
            ]
            result = " ".join([type(error).__name__, *(f"{frame.filename}:{frame.lineno}" for frame in frames[-1:])])
            if result not in found:
                found.add(result)
                findings.mkdir(parents=True, exist_ok=True)
                path = findings / f"{seed}-{count}"
                path.write_bytes(data)
                path.with_suffix(".txt").write_text(f"{read}\n{traceback.format_exc()}", errors="backslashreplace")
                print(f"{path}: {result}: {str(error)[:100]!a}", flush=True)
        count, values = count + 1, values + (result == "a value")
    signal.setitimer(signal.ITIMER_PROF, 0)
    spent = f"{time.monotonic() - start:.0f} s, {time.process_time() - cpu_start:.0f} CPU s"
    print(f"{count} cases from {len(seeds)} seeds in {spent}: {values} read, {len(found)} findings")
    return bool(found)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("target", choices=["binary", "text", "names", "models"])
    parser.add_argument("--seconds", type=float, default=600)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--findings", type=Path, default=Path("fuzz-findings"))
    arguments = parser.parse_args()
    findings = arguments.findings.resolve()
    faulthandler.enable()
    logging.disable()
    with tempfile.TemporaryDirectory() as scratch, open(os.devnull) as sys.stdin:
        os.environ.update(NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=scratch, KALDI_SUBSPACE_NO_PIPES="1")
        from tests.fuzz.targets import TARGETS

        with contextlib.chdir(scratch):
            return fuzz(list(TARGETS[arguments.target]()), arguments.seconds, arguments.seed, findings)


if __name__ == "__main__":
    sys.exit(main())
