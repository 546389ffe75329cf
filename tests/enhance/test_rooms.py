import numpy as np
import pytest
from scipy.signal import welch

from kaldi_subspace.enhance import rooms


@pytest.mark.parametrize("length", [1, 7, 500])
def test_reverberation_is_the_convolution_from_the_direct_path_on(length):
    rng = np.random.default_rng(length)
    speech, response = rng.normal(size=length), rng.normal(size=90) / 100
    response[[20, 60]] = -0.7, 1  # the reflection is the louder
    expected = np.convolve(speech, response)[20:][:length]
    expected *= speech.std() / (expected.std() or 1)
    np.testing.assert_allclose(rooms.reverberate(speech, response), expected, atol=1e-10)


@pytest.mark.parametrize(("color", "slope"), [("white", 0), ("pink", -1), ("brown", -2)])
def test_noise_has_unit_power_and_its_slope(color, slope):
    noise = rooms.gaussian_noise(100_003, 16000, color, np.random.default_rng(0))
    frequencies, power = welch(noise, 16000)
    band = (frequencies > 400) & (frequencies < 7000)
    assert len(noise) == 100_003 and noise.std() == pytest.approx(1, abs=0.01)
    assert np.polyfit(np.log(frequencies[band]), np.log(power[band]), 1)[0] == pytest.approx(slope, abs=0.05)


def test_loud_audio_is_turned_down_and_not_clipped():
    assert rooms.to_pcm(np.array([-65534.0, 100, 40000])).tolist() == [-32767, 50, 20000]
    assert rooms.to_pcm(np.array([-3.4, 32767])).tolist() == [-3, 32767]
