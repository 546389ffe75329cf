#!/usr/bin/env python3
"""Add white Gaussian noise to a table of recordings, at a signal-to-noise ratio in dB over each whole recording."""

import argparse
import sys
import zlib

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.tables import read_table, write_table
from kaldi_subspace.io.wave import Wave


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("snr", type=float)
    parser.add_argument("wav_rspecifier")
    parser.add_argument("wav_wspecifier")
    arguments = parser.parse_args()
    with write_table(arguments.wav_wspecifier, "wave") as writer:
        for key, (rate, samples) in read_table(arguments.wav_rspecifier, "wave"):
            rng = np.random.default_rng(zlib.crc32(key.encode(errors="surrogateescape")))
            noisy = samples + rng.normal(0, samples.std() * 10 ** (-arguments.snr / 20), samples.shape)
            writer[key] = Wave(rate, np.rint(noisy).clip(-32768, 32767).astype(np.int16))


if __name__ == "__main__":
    try:
        main()
    except InputError as error:
        sys.exit(f"ERROR (add_noise.py) {error}")
