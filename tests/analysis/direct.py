"""The information measures by the textbook's formulas, from all frames at once."""

import numpy as np
from scipy.stats import entropy


def direct_measures(posteriors, alignments):
    z, q = np.concatenate(posteriors).astype(float), np.concatenate(alignments)
    later = np.concatenate([rows[1:] for rows in posteriors]).astype(float)
    pairs = np.concatenate([ali[1:] * (q.max() + 1) + ali[:-1] for ali in alignments])

    def conditional(rows, labels):
        return sum(np.mean(labels == k) * entropy(rows[labels == k].mean(axis=0), base=2) for k in np.unique(labels))

    h, h_q, h_qq = entropy(z.mean(axis=0), base=2), conditional(z, q), conditional(later, pairs)
    return {"H(Z)": h, "H(Z|Q)": h_q, "H(Z|Q,Qprev)": h_qq, "I(Z;Q)": h - h_q, "I(Z;Qprev|Q)": h_q - h_qq}


def random_case(rng, utterances=8, num_pdfs=6):
    """Posteriors that lean to the aligned state and to the one before it. Some utterances have one frame."""
    alignments = [rng.integers(num_pdfs, size=rng.choice([1, 2, 15, 40])) for _ in range(utterances)]
    alignments[0] = rng.integers(num_pdfs, size=10)
    eye = np.eye(num_pdfs)
    rows = [rng.gamma(0.2 + 3 * eye[ali] + eye[np.roll(ali, 1)]) for ali in alignments]
    return [(row / row.sum(axis=1, keepdims=True)).astype(np.float32) for row in rows], alignments
