"""A made-up experiment, whose frames lie around a mean for each pdf."""

import importlib.util
from pathlib import Path

import numpy as np
import pytest

from kaldi_subspace.io.objects import write_object
from kaldi_subspace.io.tables import write_table
from kaldi_subspace.io.tokens import write_tokens
from tests.hmm.toy import fst_bytes, phone_loop, toy_transitions

collect_ignore_glob = [] if importlib.util.find_spec("torch") else ["test_*.py"]

SYMBOLS = "<eps> 0\na 1\nb 2\nc 3\nd 4\n"


class Toy:
    """In the working directory: data (4 speakers of 5 utterances), lang, ali and graph, on 8 pdfs."""

    small = ("--num-layers=1", "--hidden-dim=16", "--num-epochs=3", "--batch-size=64", "--learning-rate=0.02")

    def __init__(self, cli):
        self._cli = cli
        rng = np.random.default_rng(0)
        means = 2 * rng.normal(size=(8, 5))
        phones = {f"s{speaker}-{n}": rng.permutation(4) for speaker in range(4) for n in range(5)}
        self.pdfs = {
            utt: np.repeat((2 * own[:, None] + [0, 1]).ravel(), rng.integers(4, 9, 8)) for utt, own in phones.items()
        }
        for folder in ("data", "lang", "ali", "graph"):
            Path(folder).mkdir()
        with write_table("ark,scp:data/feats.ark,data/feats.scp") as writer:
            for utt, pdfs in self.pdfs.items():
                writer[utt] = (means[pdfs] + rng.normal(size=(len(pdfs), 5))).astype(np.float32)
        Path("data/utt2spk").write_text("".join(f"{utt} {utt[:2]}\n" for utt in phones))
        Path("data/spk2utt").write_text("".join(f"s{s} {' '.join(list(phones)[5 * s :][:5])}\n" for s in range(4)))
        Path("data/text").write_text("".join(f"{u} {' '.join('abcd'[p] for p in own)}\n" for u, own in phones.items()))
        for name in ("lang/phones.txt", "ali/phones.txt", "graph/words.txt"):
            Path(name).write_text(SYMBOLS)
        Path("graph/HCLG.fst").write_bytes(fst_bytes(phone_loop()))
        Path("ali/cmvn_opts").write_text("--norm-means=false\n")
        self.write_model("ali")
        self.write_alignments(self.pdfs)

    @staticmethod
    def write_model(directory, num_phones=4, num_states=2):
        with write_tokens(Path(directory, "final.mdl")) as writer:
            toy_transitions(num_phones, num_states).write(writer)
        leaves = [" ".join(f"CE {num_states * p + s}" for s in range(num_states)) for p in range(num_phones)]
        tables = " ".join(f"TE -1 {num_states} ( {own} )" for own in leaves)
        tree = f"ContextDependency 1 0 ToPdf TE 0 {num_phones + 1} ( NULL {tables} ) EndContextDependency\n"
        Path(directory, "tree").write_text(tree)

    def write_alignments(self, utts):
        with write_table(Path("ali/ali.1.gz"), "int-vector") as writer:
            for utt in utts:
                pdfs = self.pdfs[utt]
                writer[utt] = (2 * pdfs + 1 + (np.diff(pdfs, prepend=-1) != 0)).astype(np.int32)

    def write_targets(self, target_of_pdf):
        """The directory `targets`, from a row for each aligned pdf."""
        Path("targets").mkdir()
        self.write_model("targets")
        with write_table("ark,scp:targets/targets.ark,targets/targets.scp", "posterior") as writer:
            for utt, pdfs in self.pdfs.items():
                writer[utt] = target_of_pdf[pdfs].astype(np.float32)
        counts = target_of_pdf[np.concatenate(list(self.pdfs.values()))].sum(axis=0)
        write_object("targets/counts", counts + 0.5, binary=False)

    def train(self, exp_dir, *options, check=True):
        return self._cli("train-nnet", *self.small, *options, "data", "lang", "ali", exp_dir, check=check)


@pytest.fixture
def toy(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Toy(cli)
