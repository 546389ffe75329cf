from pathlib import Path

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.special import entr, log_softmax, softmax

from kaldi_subspace.io.objects import read_object
from kaldi_subspace.io.tables import read_table
from kaldi_subspace.steps.targets.subspace_files import SubspaceFile

INPUTS = "ark:logs.ark", "ark:ali.ark"


def svd_targets(logs, pdfs, variability, correct_only):
    """Section 5.4.1.2, directly and in float64."""
    logs, targets = np.maximum(logs, np.log(1e-10)), np.zeros_like(logs)
    for pdf in np.unique(pdfs):
        fitted = logs[(pdfs == pdf) & ((logs.argmax(axis=1) == pdf) | (not correct_only))]
        mean = fitted.mean(axis=0)
        _, values, vectors = np.linalg.svd(fitted - mean, full_matrices=False)
        kept = vectors[np.cumsum(values**2) - values**2 < variability / 100 * (values**2).sum()]
        targets[pdfs == pdf] = softmax((logs[pdfs == pdf] - mean) @ kept.T @ kept + mean, axis=1)
    return targets


@pytest.mark.parametrize(
    ("variability", "temperature", "correct_only"), [(70, 1, True), (95, 1, False), (70, 2.5, True), (0, 1, True)]
)
def test_pca_targets_equal_a_float64_svd(cli, teacher, variability, temperature, correct_only):
    flags = "--variability", variability, "--temperature", temperature, "--correct-only", correct_only
    cli("fit-subspaces", *flags, *INPUTS, "subspaces")
    cli("make-soft-targets", "--precision=8", "subspaces", *INPUTS, "ark:targets.ark")
    logs = log_softmax(teacher.all_logs / temperature, axis=1)
    np.testing.assert_allclose(
        teacher.targets(), svd_targets(logs, teacher.all_pdfs, variability, correct_only), atol=1e-4
    )


@pytest.mark.parametrize("nonnegative", [True, False])
def test_dictionary_targets_equal_scikit_learns_lasso(cli, teacher, nonnegative):
    linear_model = pytest.importorskip("sklearn.linear_model")
    cli("fit-subspaces", "--method=dictionary", "--num-atoms=12", "--nonnegative", nonnegative, *INPUTS, "subspaces")
    cli("make-soft-targets", "--precision=8", "subspaces", *INPUTS, "ark:targets.ark")
    with SubspaceFile("subspaces") as senones:
        assert {pdf: senones[pdf].size for pdf in senones} == {**dict.fromkeys(range(6), 12), 6: 1, 7: 1}
        atoms = senones[2].atoms.toarray().astype(np.float64)
    reference = linear_model.Lasso(0.1 / 130, fit_intercept=False, positive=nonnegative, tol=1e-8, max_iter=10**6)
    codes = reference.fit(atoms.T, np.exp(teacher.all_logs[teacher.all_pdfs == 2]).T).coef_
    expected = np.maximum(codes @ atoms, 0)
    assert 0 < (~codes.any(axis=1)).sum() < 30
    expected[~codes.any(axis=1), 2] = 1
    expected /= expected.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(teacher.targets()[teacher.all_pdfs == 2], expected, atol=5e-3)


def test_spams_gives_much_the_same_targets(cli, teacher):
    pytest.importorskip("spams")
    cli("fit-subspaces", "--method=dictionary", "--solver=spams", *INPUTS, "subspaces")
    for solver in ("native", "spams"):
        cli("make-soft-targets", "--precision=6", "--solver", solver, "subspaces", *INPUTS, f"ark:{solver}.ark")
    assert (
        np.quantile(np.abs(teacher.targets("ark:native.ark") - teacher.targets("ark:spams.ark")).max(axis=1), 0.9)
        < 1e-3
    )


@pytest.mark.parametrize("method", ["pca", "dictionary"])
def test_memory_threads_and_pipes_change_nothing(cli, teacher, method):
    def run(name, posteriors, *flags):
        fit = cli("fit-subspaces", "--method", method, "--max-frames=100", *flags, posteriors, INPUTS[1], name)
        cli("make-soft-targets", "--precision=6", *flags, name, posteriors, INPUTS[1], f"ark:{name}.ark")
        return fit.err

    assert " 0 MB" in run("roomy", INPUTS[0])
    assert " 0 MB" not in run("tight", "ark:cat logs.ark |", "--memory=1", "--nj=2")
    assert Path("roomy").read_bytes() == Path("tight").read_bytes()
    np.testing.assert_allclose(teacher.targets("ark:roomy.ark"), teacher.targets("ark:tight.ark"), atol=1e-3)


def test_the_three_forms_of_posteriors_agree(cli, teacher):
    plain = {key: np.exp(logs) for key, logs in teacher.logs.items()}
    tables = (
        teacher.write("plain.ark", plain),
        teacher.write("post.ark", {k: csr_array(v) for k, v in plain.items()}, "posterior"),
    )
    for table in tables:
        cli("fit-subspaces", "--temperature=2", "--num-pdfs=130", table, INPUTS[1], "subspaces")
        cli("make-soft-targets", "--precision=8", "subspaces", table, INPUTS[1], "ark:targets.ark")
        expected = svd_targets(log_softmax(teacher.all_logs / 2, axis=1), teacher.all_pdfs, 70, True)
        np.testing.assert_allclose(teacher.targets(), expected, atol=1e-4)


def test_plain_targets_with_counts_summary_and_sorted_scp(cli, teacher):
    outcome = cli("make-plain-targets", "--counts=counts", INPUTS[0], "ark,scp:targets.ark,targets.scp")
    expected = np.round(np.exp(teacher.all_logs), 2)
    expected /= expected.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(teacher.targets(), expected, atol=1e-6)
    np.testing.assert_allclose(read_object("counts"), expected.sum(axis=0) + 0.5, rtol=1e-5)
    assert Path("counts").read_text().lstrip().startswith("[")
    assert [key for key, _ in read_table("scp:targets.scp")] == sorted(teacher.logs)
    entries, bits = np.count_nonzero(expected) / len(expected), entr(expected).sum() / len(expected) / np.log(2)
    assert f"{entries:.2f} entries a frame, entropy {bits:.3f} bits" in outcome.err
    assert "too flat for --precision=2" in outcome.err
    assert "WARNING" not in cli("make-plain-targets", "--precision=4", INPUTS[0], "ark:/dev/null").err
    cli("make-plain-targets", "--dense", INPUTS[0], "ark:dense.ark")
    assert all(isinstance(value, np.ndarray) for _, value in read_table("ark:dense.ark"))
    np.testing.assert_array_equal(teacher.targets("ark:dense.ark"), teacher.targets())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("temperature", [1, 0.01, 3])
@pytest.mark.parametrize("logarithms", [False, True])
@pytest.mark.parametrize("method", ["pca", "dictionary"])
def test_awkward_frames_still_give_distributions(cli, teacher, method, logarithms, temperature):
    rows = np.eye(130, dtype=np.float32)[[0, 0, 0, 9, 9, 1, 2, 2]]
    rows[2, :2], rows[7] = (0.6, 0.4), 1 / 130
    with np.errstate(divide="ignore"):
        posteriors = teacher.write("odd.ark", {"a": np.log(rows) if logarithms else rows, "empty": rows[:0, :0]})
    alignment = teacher.write("odd-ali.ark", {"a": np.array([0, 0, 0, 0, 5, 1, 2, 2], np.int32)}, "int-vector")
    cli("fit-subspaces", "--method", method, "--temperature", temperature, posteriors, alignment, "subspaces")
    outcome = cli("make-soft-targets", "--precision=1", "subspaces", posteriors, alignment, "ark:targets.ark")
    assert "skipped 1 utterances with no frames" in outcome.err and "kept a hard target" in outcome.err
    targets = teacher.targets()
    assert targets[4, 5] == 1  # no correct frame, so no subspace
    assert targets[5, 1] == 1  # one frame
    assert method == "pca" or targets[3, 0] == 1  # an all-zero code
    cli("make-plain-targets", "--precision=1", "--temperature", temperature, posteriors, "ark:targets.ark")
    assert np.count_nonzero(teacher.targets()[7]) == 10


def test_an_alignment_directory_equals_its_pdf_ids(cli, teacher, shared):
    from kaldi_subspace.steps.alignments import AlignmentDir

    directory = AlignmentDir(shared / "speech/an4/exp/tri3_ali")
    pdfs, ids = (dict([next(table)]) for table in (directory.pdf_ids(), directory.transition_ids()))
    count = directory.transitions.num_pdfs
    posteriors = teacher.write("an4.ark", {key: np.eye(count, dtype=np.float32)[value] for key, value in pdfs.items()})
    cli("fit-subspaces", posteriors, directory.path, "from-dir")
    cli("fit-subspaces", posteriors, teacher.write("pdfs.ark", pdfs, "int-vector"), "from-table")
    assert Path("from-dir").read_bytes() == Path("from-table").read_bytes()
    assert (
        "ali-to-pdf"
        in cli("fit-subspaces", posteriors, teacher.write("ids.ark", ids, "int-vector"), "x", check=False).error
    )
    assert f"final.mdl has {count}" in cli("fit-subspaces", INPUTS[0], directory.path, "x", check=False).error


def test_kaldi_reads_the_targets_and_counts(cli, teacher, kaldi):
    compressed = "ark:copy-feats --compress=true ark:logs.ark ark:- |"
    cli("fit-subspaces", compressed, INPUTS[1], "subspaces")
    cli("make-soft-targets", "--counts=counts", "subspaces", compressed, INPUTS[1], "ark,scp:targets.ark,targets.scp")
    kaldi("LC_ALL=C sort -c targets.scp; copy-post ark:targets.ark ark,t:kaldi.txt; copy-vector counts copied")
    np.testing.assert_allclose(teacher.targets("ark:kaldi.txt"), teacher.targets(), atol=1e-6)
    np.testing.assert_allclose(read_object("copied"), teacher.targets().sum(axis=0) + 0.5, rtol=1e-4)
