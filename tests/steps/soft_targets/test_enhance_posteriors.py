import numpy as np
import pytest

from kaldi_subspace.io.objects import write_object
from kaldi_subspace.io.tables import read_table


@pytest.fixture
def enhance(cli, teacher):
    """Pdfs 0 to 3 each leak a tenth into pdf + 10, and have dictionaries. Returns what becomes of some frames."""
    pdfs = np.arange(40, dtype=np.int32) % 4
    tables = teacher.write("train.ark", {"a": clean(pdfs)}), teacher.write("pdfs.ark", {"a": pdfs}, "int-vector")
    cli("fit-subspaces", "--method=dictionary", *tables, "subspaces")

    def run(frames, *flags):
        cli("enhance-posteriors", *flags, "subspaces", teacher.write("test.ark", {"b": frames}), "ark:out.ark")
        loglikes = dict(read_table("ark:out.ark"))["b"]
        assert np.isfinite(loglikes).all()
        return loglikes

    return run


def clean(pdfs):
    return (0.9 * np.eye(20)[pdfs] + 0.1 * np.eye(20)[np.add(pdfs, 10)]).astype(np.float32)


@pytest.mark.parametrize("solver", ["native", "spams"])
def test_noise_outside_the_subspaces_goes(enhance, solver):
    if solver == "spams":
        pytest.importorskip("spams")
    noisy = 0.4 * clean([2, 0]) + 0.03 * np.ones(20, np.float32)
    np.testing.assert_allclose(
        np.exp(enhance(noisy, "--teacher-weight=0", "--solver", solver)), clean([2, 0]), atol=1e-3
    )
    np.testing.assert_allclose(np.exp(enhance(noisy, "--teacher-weight=0.5")), (clean([2, 0]) + noisy) / 2, atol=1e-3)


def test_orthogonal_senones_are_soft_thresholded(enhance):
    frame = 0.7 * clean([1]) + 0.3 * clean([3])
    weights = np.array([0.7, 0.3]) * np.hypot(0.9, 0.1) - 0.2
    expected = weights @ clean([1, 3]) / weights.sum()
    for flags in (["--lambda=0.2"], ["--lambda=0.15", "--lambda-l1=0.05", "--max-atoms=0", "--num-candidates=2"]):
        np.testing.assert_allclose(np.exp(enhance(frame, "--teacher-weight=0", *flags))[0], expected, atol=1e-3)
    only_likeliest = enhance(frame, "--teacher-weight=0", "--max-atoms=3", "--num-candidates=1")
    np.testing.assert_allclose(np.exp(only_likeliest), clean([1]), atol=1e-3)


def test_an_all_zero_code_leaves_the_frame(enhance):
    frame = np.eye(20, dtype=np.float32)[[7]]
    np.testing.assert_allclose(np.exp(enhance(frame)), frame, atol=1e-6)


def test_the_temperature_is_undone(cli, enhance):
    cli("fit-subspaces", "--method=dictionary", "--temperature=3", "ark:train.ark", "ark:pdfs.ark", "subspaces")
    np.testing.assert_allclose(np.exp(enhance(clean([0, 3]))), clean([0, 3]), atol=1e-3)


def test_priors(cli, enhance):
    frames, counts = np.full((2, 20), 0.05, np.float32), np.arange(20.0)
    write_object("counts", counts + 0.5, binary=False)
    assert enhance(frames, "--counts=counts")[:, 0].max() < -20
    write_object("counts", counts, binary=False)
    loglikes = enhance(frames, "--counts=counts")
    np.testing.assert_allclose(loglikes[:, 1:], enhance(frames)[:, 1:] - np.log(counts[1:] / 190), atol=1e-5)
    assert (loglikes.argmin(axis=1) == 0).all()
    for bad, message in ((counts[1:], "counts: 19 pdfs, but subspaces has 20"), (-counts, "not negative")):
        write_object("counts", bad, binary=False)
        arguments = "enhance-posteriors", "--counts=counts", "subspaces", "ark:test.ark", "ark:x"
        assert message in cli(*arguments, check=False).error
