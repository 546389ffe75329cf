"""Where training could magnify the rounding that the number of jobs changes."""

import numpy as np
import pytest

from kaldi_subspace.models.engine.substates import Substates
from tests.experiment import make_experiment
from tests.steps.test_training import scores


@pytest.mark.parametrize("rounding", [-1e-5, 1e-5])
def test_rounding_does_not_choose_between_states_with_as_many_frames(rounding):
    substates = Substates.initial(np.ones(2), np.arange(2))
    grown = substates.split(np.array([316, 316 + rounding]), 3, np.eye(2), np.random.default_rng(0))
    assert np.diff(grown.group_offsets).tolist() == [2, 1]


def test_an_sgmm_with_fewer_states_than_dimensions(cli, tmp_path):
    experiment = make_experiment(tmp_path, seed=1)
    for jobs in "15":
        options = "--num-gauss=6", "--num-iters=7", "--phn-dim=12", f"--nj={jobs}"
        cli("train-sgmm", *options, *experiment.inputs, tmp_path / jobs)
    np.testing.assert_allclose(scores(tmp_path / "5"), scores(tmp_path / "1"), atol=0.05)
