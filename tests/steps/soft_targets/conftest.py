"""A made-up teacher, whose tables are written to the working directory."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy.special import log_softmax

from kaldi_subspace.io.posterior import Posterior
from kaldi_subspace.io.tables import read_table, write_table

NUM_PDFS = 130


@dataclass
class Teacher:
    logs: dict
    alignment: dict

    @property
    def all_logs(self):
        return np.concatenate(list(self.logs.values())).astype(np.float64)

    @property
    def all_pdfs(self):
        return np.concatenate([self.alignment[key] for key in self.logs])

    @staticmethod
    def write(name, table, kind=None):
        with write_table(f"ark:{name}", kind) as writer:
            for key, value in table.items():
                writer[key] = value
        return f"ark:{name}"

    @staticmethod
    def targets(rspecifier="ark:targets.ark"):
        """All the frames of a table of targets, each checked to be a distribution."""
        values = [value for _, value in read_table(rspecifier)]
        rows = np.concatenate([v.to_sparse(NUM_PDFS).toarray() if isinstance(v, Posterior) else v for v in values])
        assert rows.min() >= 0
        np.testing.assert_allclose(rows.sum(axis=1), 1, atol=1e-5)
        return rows


@pytest.fixture
def teacher(tmp_path, monkeypatch):
    """logs.ark and ali.ark, in opposite orders. Pdfs 0 to 5 have hundreds of frames, 6 and 7 a few, the rest none."""
    monkeypatch.chdir(tmp_path)
    rng = np.random.default_rng(0)
    directions = rng.standard_normal((8, 12, NUM_PDFS)) / np.arange(1, 13)[:, None]
    logs, alignment = {}, {}
    for number in rng.permutation(20):
        pdfs = rng.choice(6, 80 + number).astype(np.int32)
        pdfs[0] = 6 if number < 3 else 7 if number == 3 else 0
        logits = np.einsum("tr,trk->tk", rng.standard_normal((len(pdfs), 12)), directions[pdfs])
        logits += 0.2 * rng.standard_normal(logits.shape)
        logits[np.arange(len(pdfs)), pdfs] += np.where(pdfs < 6, 5, 12)
        logs[f"utt{number}"], alignment[f"utt{number}"] = log_softmax(logits, axis=1).astype(np.float32), pdfs
    Teacher.write("logs.ark", logs)
    Teacher.write("ali.ark", dict(reversed(alignment.items())), "int-vector")
    return Teacher(logs, alignment)
