"""Models that Kaldi trained, against Kaldi's own log-likelihoods."""

import numpy as np
import pytest

from kaldi_subspace import InputError, load_model, read_table
from kaldi_subspace.steps.model_files import save_model


def first(path):
    return next(iter(read_table(path)))[1]


@pytest.mark.parametrize("name, tolerance", [("tri3", {"rtol": 3e-5}), ("sgmm4", {"atol": 0.002})])
def test_log_likelihoods(golden, name, tolerance, tmp_path):
    feats, expected = first(golden / "features/tri3.ark"), first(golden / f"models/{name}.loglikes.ark")
    model = load_model(golden.parent / "exp" / name)
    assert model.loglikes(feats).dtype == np.float32
    np.testing.assert_allclose(model.loglikes(feats), expected, **tolerance)
    save_model(model, tmp_path / "final.mdl")
    np.testing.assert_allclose(load_model(tmp_path).loglikes(feats), expected, **tolerance)


def test_gaussian_selection(golden):
    frames = (golden / "models/sgmm4.gselect.txt").read_text().splitlines()[0].split(None, 1)[1].split(";")[:-1]
    ubm = load_model(golden.parent / "exp/sgmm4").density.ubm
    selection = ubm.gaussian_selector.select(first(golden / "features/tri3.ark"))
    np.testing.assert_array_equal(selection, [sorted(map(int, frame.split())) for frame in frames])


@pytest.mark.parametrize("adapted", [False, True])
def test_speaker_subspace_and_weights(golden, adapted, cli, tmp_path):
    folder = golden / "sgmm_speaker"
    options = [f"--spk-vecs=ark:{folder}/speaker-vector.txt"] * adapted
    cli("compute-loglikes", *options, folder / "final.mdl", f"ark:{folder}/feats.ark", f"ark:{tmp_path}/out.ark")
    expected = first(folder / ("loglikes.ark" if adapted else "loglikes.no-speaker.ark"))
    np.testing.assert_allclose(first(tmp_path / "out.ark"), expected, atol=0.002)


def test_features_that_cannot_be_scored(experiment):
    model = load_model(experiment.ali)
    assert model.loglikes(np.zeros((0, 9))).shape == (0, 8)
    with pytest.raises(InputError, match="dimension 3, but the model has 9"):
        model.loglikes(np.zeros((5, 3)))
    with pytest.raises(InputError, match="overflowed"):
        model.loglikes(np.full((5, 9), 1e25))
    with pytest.raises(InputError, match="NaN"):
        model.loglikes(np.full((5, 9), np.nan))
