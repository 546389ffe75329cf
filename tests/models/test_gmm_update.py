import numpy as np

from kaldi_subspace.models.gmm import Gmm
from kaldi_subspace.models.gmm_update import update_gmm
from kaldi_subspace.models.statistics import Batch


def test_splitting_finds_a_planted_mixture_and_an_unseen_pdf_stays_flat():
    random = np.random.default_rng(0)
    means = np.array([[-3.0, 1.0], [3.0, -1.0]])
    feats = means[(random.random(4000) < 0.7).astype(int)] + 0.5 * random.standard_normal((4000, 2))
    gmm = Gmm.flat(2, 2)
    for _ in range(30):
        stats = gmm.new_statistics()
        gmm.accumulate(Batch.aligned(feats, np.zeros(4000)), stats)
        gmm = update_gmm(gmm, stats, np.array([2, 2]), random)
    assert gmm.offsets.tolist() == [0, 2, 3]
    np.testing.assert_allclose(gmm.gaussians.weights, [0.7, 0.3, 1], atol=0.02)
    np.testing.assert_allclose(gmm.gaussians.means, [*means[::-1], feats.mean(axis=0)], atol=0.05)
    np.testing.assert_allclose(gmm.gaussians.variances, [[0.25] * 2, [0.25] * 2, feats.var(axis=0)], atol=0.04)
