from contextlib import closing

import numpy as np
import pytest

from kaldi_subspace.steps.targets.spill import SpillingGroups


@pytest.mark.parametrize("buffer_bytes", [1, 1000, 10**6])
def test_groups_come_back_whole_and_in_order(tmp_path, buffer_bytes):
    rng = np.random.default_rng(0)
    labels, values = rng.choice([0, 2, 3], 300), rng.random((300, 3), np.float32)
    with closing(SpillingGroups(np.dtype([("values", "f4", (3,))]), 5, buffer_bytes, tmp_path)) as store:
        for part in np.array_split(np.arange(300), 4):
            store.add(labels[part], values=values[part])
        store.finish()
        assert (store.spilled_bytes > 0) == (buffer_bytes < 10**6) and not list(tmp_path.iterdir())
        for group in range(5):
            pieces = [values[:0], *(records["values"] for records in store.read(group))]
            np.testing.assert_array_equal(np.concatenate(pieces), values[labels == group])
