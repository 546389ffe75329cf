import numpy as np
import pytest

from kaldi_subspace.sparse.pca import principal_components
from kaldi_subspace.sparse.robust_pca import robust_pca


def with_spectrum(count, dim, singular_values):
    rng = np.random.default_rng(0)
    left, right = (rng.standard_normal((size, len(singular_values))) for size in (count, dim))
    left, right = np.linalg.qr(left - left.mean(axis=0))[0], np.linalg.qr(right)[0]
    return (np.sqrt(count) * (left * singular_values) @ right.T - 10).astype(np.float32)


SPECTRA = {
    "falling": 50 / np.arange(1, 40) ** 0.7,
    "rank three": np.array([30, 20, 10.0]),
    "nearly tied": 30 - 0.01 * np.arange(25),
    "flat": np.linspace(10, 9, 39),
}


@pytest.mark.parametrize("variability", [30, 70, 97])
@pytest.mark.parametrize("noise", [0, 0.3])
@pytest.mark.parametrize("spectrum", SPECTRA)
@pytest.mark.parametrize("shape", [(40, 300), (300, 40), (250, 400), (500, 200)])
def test_projection_equals_a_float64_svd(shape, spectrum, noise, variability):
    signals = with_spectrum(*shape, SPECTRA[spectrum])
    signals += noise * np.random.default_rng(1).standard_normal(shape, np.float32)
    centred = signals - signals.mean(axis=0, dtype=np.float64)
    _, values, vectors = np.linalg.svd(centred, full_matrices=False)
    expected = vectors[: np.argmax(np.cumsum(values**2) >= variability / 100 * (values**2).sum()) + 1]
    mean, components = principal_components(signals, variability)
    assert components.shape == expected.shape
    projected = (signals - mean) @ components.T @ components
    np.testing.assert_allclose(projected, centred @ expected.T @ expected, atol=5e-3)


def test_the_ends_of_the_range():
    signals = with_spectrum(150, 200, SPECTRA["falling"])
    assert len(principal_components(signals, 0)[1]) == 0
    assert len(principal_components(signals, 100)[1]) == 39
    for constant in (signals[:1], np.tile(signals[0], (300, 1))):
        mean, components = principal_components(constant, 70)
        assert len(components) == 0 and (mean == signals[0]).all()


@pytest.mark.parametrize("shape", [(60, 90), (90, 60)])
def test_robust_pca_recovers_a_planted_split(shape):
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((shape[0], 3)) @ rng.standard_normal((3, shape[1]))
    outliers = 20 * rng.standard_normal(shape) * (rng.random(shape) < 0.05)
    low_rank, sparse = robust_pca(truth + outliers, tolerance=1e-7)
    np.testing.assert_allclose(low_rank, truth, atol=1e-3)
    np.testing.assert_allclose(sparse, outliers, atol=1e-3)


def test_robust_pca_meets_its_optimality_conditions():
    """Some Y must be a subgradient of both norms. Alternating projections find one, if there is one."""
    matrix, penalty = np.random.default_rng(0).standard_normal((20, 30)), 30**-0.5
    low_rank, sparse = robust_pca(matrix, tolerance=1e-8, max_steps=20000)
    np.testing.assert_allclose(low_rank + sparse, matrix, atol=1e-6)
    left, values, right = np.linalg.svd(low_rank)
    rank = (values > 1e-6).sum()
    dual = np.zeros_like(matrix)
    for _ in range(2000):
        u, rest, v = np.linalg.svd(left[:, rank:].T @ dual @ right[rank:].T, full_matrices=False)
        of_nuclear = left[:, :rank] @ right[:rank] + left[:, rank:] @ (u * np.minimum(rest, 1)) @ v @ right[rank:]
        dual = np.where(sparse != 0, penalty * np.sign(sparse), np.clip(of_nuclear, -penalty, penalty))
    assert np.abs(dual - of_nuclear).max() < 1e-3


def test_robust_pca_of_zeros():
    assert not np.any(robust_pca(np.zeros((3, 4))))
