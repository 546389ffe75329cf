"""A small synthetic Kaldi recipe: a loop of two-state phones, with features, alignments, a model and a graph."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kaldi_subspace import read_table, write_table
from kaldi_subspace.models.base import MixtureModel
from kaldi_subspace.models.gmm import Gmm
from kaldi_subspace.steps.model_files import save_model
from tests.hmm.toy import fst_bytes, phone_loop, toy_transitions


@dataclass
class Experiment:
    root: Path

    def __post_init__(self):
        self.data, self.lang, self.ali = self.root / "train", self.root / "lang", self.root / "ali"
        self.test, self.graph = self.root / "test", self.root / "graph"
        self.inputs = (self.data, self.lang, self.ali)

    def features(self):
        return dict(read_table(self.data / "feats.scp"))

    def alignments(self):
        return dict(read_table(self.ali / "ali.1.gz", "int-vector"))

    def write_alignments(self, alignments):
        write_entries(self.ali / "ali.1.gz", alignments, "int-vector")

    def change_features(self, change):
        write_features(self.data, {utt: change(feats) for utt, feats in self.features().items()})

    def error_rate(self, cli, model_dir, *options):
        cli("decode", "--decoder=builtin", "--acwt=0.2", *options, self.graph, self.test, model_dir / "decode")
        return float((model_dir / "decode/scoring_kaldi/best_wer").read_text().split()[1])


def write_entries(path, entries, kind=None):
    with write_table(path, kind) as writer:
        for key, value in entries.items():
            writer[key] = value


def write_features(data, feats):
    write_entries(f"ark,scp:{data}/feats.ark,{data}/feats.scp", feats)
    cmvn = {}
    for utt, matrix in feats.items():
        stats = np.array([[*matrix.sum(axis=0), len(matrix)], [*(matrix**2).sum(axis=0), 0]], np.float64)
        cmvn[utt.split("-")[0]] = cmvn.get(utt.split("-")[0], 0) + stats
    write_entries(f"ark,scp:{data}/cmvn.ark,{data}/cmvn.scp", cmvn)


def _write_data(data, speakers, centres, rng):
    """Returns the alignments."""
    data.mkdir(parents=True)
    num_phones, dim = len(centres) // 2, centres.shape[1]
    feats, alignments, text = {}, {}, {}
    for speaker in speakers:
        offset = rng.normal(size=dim)
        for number in range(8):
            phones = np.concatenate([rng.permutation(num_phones) for _ in range(2)])
            states = np.column_stack([2 * phones, 2 * phones + 1]).ravel()
            lengths = rng.integers(3, 8, len(states))
            pdfs, utt = np.repeat(states, lengths), f"{speaker}-{number}"
            alignments[utt] = (2 * pdfs + 1).astype(np.int32)
            alignments[utt][np.cumsum(lengths) - lengths] += 1  # Kaldi's order: leave, then loop
            feats[utt] = (centres[pdfs] + offset + rng.normal(size=(len(pdfs), dim))).astype(np.float32)
            text[utt] = " ".join(f"p{phone + 1}" for phone in phones)
    write_features(data, feats)
    (data / "utt2spk").write_text("".join(f"{utt} {utt.split('-')[0]}\n" for utt in feats))
    (data / "text").write_text("".join(f"{utt} {words}\n" for utt, words in text.items()))
    return alignments


def make_experiment(root, seed=0, num_phones=4, dim=3):
    rng, experiment = np.random.default_rng(seed), Experiment(root)
    centres = 3 * rng.normal(size=(2 * num_phones, dim))
    alignments = _write_data(experiment.data, ["s1", "s2", "s3", "s4"], centres, rng)
    _write_data(experiment.test, ["t1", "t2"], centres, rng)
    symbols = "<eps> 0\n" + "".join(f"p{phone} {phone}\n" for phone in range(1, num_phones + 1))
    for directory in (experiment.lang, experiment.ali, experiment.graph):
        directory.mkdir()
        (directory / "phones.txt").write_text(symbols)
    (experiment.graph / "words.txt").write_text(symbols)
    (experiment.graph / "HCLG.fst").write_bytes(fst_bytes(phone_loop(num_phones)))
    (experiment.ali / "num_jobs").write_text("1\n")
    experiment.write_alignments(alignments)
    tables = "".join(f"TE -1 2 ( CE {2 * phone} CE {2 * phone + 1} ) " for phone in range(num_phones))
    tree = f"ContextDependency 1 0 ToPdf TE 0 {num_phones + 1} ( NULL {tables}) EndContextDependency\n"
    (experiment.ali / "tree").write_text(tree)
    gmm = Gmm.flat(2 * num_phones, 3 * dim)
    gmm.gaussians.means[:, :dim] = centres - centres.mean(axis=0)
    save_model(MixtureModel(toy_transitions(num_phones), gmm), experiment.ali / "final.mdl")
    return experiment
