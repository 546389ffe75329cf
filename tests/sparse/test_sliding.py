import numpy as np
import pytest

from kaldi_subspace.sparse.arrays import gram_form, unit_rows
from kaldi_subspace.sparse.group_lasso import collaborative_lasso
from kaldi_subspace.sparse.sliding import sliding_lasso_from_gram

SIZES = [5, 1, 8, 6]


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("width", [1, 3, 4, 20])
def test_each_row_is_that_of_its_own_window(width, nonnegative):
    rng = np.random.default_rng(0)
    atoms, signals = unit_rows(rng.normal(size=(20, 25))).astype("f"), rng.normal(size=(9, 25)).astype("f")
    codes = sliding_lasso_from_gram(*gram_form(signals, atoms), SIZES, width, 1.2, 0.2, nonnegative, 1e-5)
    assert 0 < np.count_nonzero(codes) < codes.size
    for t, row in enumerate(codes):
        first = max(0, min(t - (width - 1) // 2, len(signals) - width))
        window = signals[first : first + width]
        expected = collaborative_lasso(window, atoms, SIZES, 1.2, 0.2, nonnegative=nonnegative, tolerance=1e-5)
        np.testing.assert_allclose(row, expected[t - first], atol=2e-3)
