"""From posteriors of pdfs to posteriors of phones."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from kaldi_subspace.hmm.transitions import TransitionModel


def phone_classes(transitions: TransitionModel) -> tuple[list[list[int]], np.ndarray]:
    """The phones of each class, and the matrix [pdfs, classes] that sums pdfs into classes.

    Phones that share a pdf are one class, as a phone's stresses and places in the word are in Kaldi's trees.
    Classes are in the order of their lowest phones.
    """
    phones, rows = np.unique(transitions.tuples[:, 0], return_inverse=True)
    rows, pdfs = np.repeat(rows, 2), transitions.tuples[:, 2:].ravel()
    uses = csr_array((np.ones(len(rows)), (rows, pdfs)), shape=(len(phones), transitions.num_pdfs))
    count, class_of = connected_components(uses @ uses.T, directed=False)
    summing = np.zeros((transitions.num_pdfs, count), np.float32)
    summing[pdfs, class_of[rows]] = 1
    return [phones[class_of == own].tolist() for own in range(count)], summing
