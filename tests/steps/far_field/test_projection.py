import json
from pathlib import Path

import numpy as np
from sklearn.decomposition import PCA
from sklearn.linear_model import LassoLars

from kaldi_subspace.io.tables import read_table
from kaldi_subspace.steps.targets.subspace_files import SubspaceFile


def spliced_rows(feats):
    """Less each speaker's mean, and with a frame on each side."""
    rows = []
    for utt, own in feats.items():
        speaker = np.concatenate([other for key, other in feats.items() if key.split("-")[0] == utt.split("-")[0]])
        padded = np.pad(own - speaker.mean(axis=0), ((1, 1), (0, 0)), mode="edge")
        rows.append(np.hstack([padded[:-2], padded[1:-1], padded[2:]]))
    return np.concatenate(rows).astype(float)


def project(parallel, cli, *options):
    cli("fit-feature-subspaces", "--splice=1", *options, "train", "ali", "subspaces.npz")
    cli("project-features", parallel.map, "--nj=2", "subspaces.npz", "far", "ali", "out")
    return np.concatenate([feats for _, feats in read_table("scp:out/feats.scp")])


def test_pca_agrees_with_scikit_learn(parallel, cli):
    far, close = spliced_rows(parallel.write(noise=2)), spliced_rows(parallel.close)
    pdfs, projected = np.concatenate(list(parallel.pdfs.values())), project(parallel, cli)
    for pdf in range(8):
        pca = PCA(0.8, svd_solver="full").fit(close[pdfs == pdf])
        expected = pca.inverse_transform(pca.transform(far[pdfs == pdf]))[:, 3:6]
        np.testing.assert_allclose(projected[pdfs == pdf], expected, atol=1e-3)
    assert np.square(projected - close[:, 3:6]).mean() < 0.8 * np.square(far - close).mean()


def test_dictionaries_code_frames_of_unit_length(parallel, cli):
    far, close = spliced_rows(parallel.write(noise=2)), spliced_rows(parallel.close)
    pdfs, projected = (
        np.concatenate(list(parallel.pdfs.values())),
        project(parallel, cli, "--method=dictionary", "--num-atoms=4"),
    )
    with SubspaceFile("subspaces.npz") as senones:
        for frame in range(0, len(far), 97):
            atoms, length = senones[pdfs[frame]].atoms.toarray().astype(float), np.linalg.norm(far[frame])
            code = LassoLars(0.1 / 9, fit_intercept=False).fit(atoms.T, far[frame] / length).coef_
            expected = length * code @ atoms if code.any() else far[frame]
            np.testing.assert_allclose(projected[frame], expected[3:6], atol=1e-3)
    assert np.square(projected - close[:, 3:6]).mean() < 0.8 * np.square(far - close).mean()
    facts = json.loads(cli("info", "--json", "subspaces.npz").out)
    assert (facts["dim"], facts["splice"], facts["subspaces"]) == (3, 1, 8)


def test_a_senone_with_no_subspace_keeps_its_frames(parallel, cli):
    far, alignments = spliced_rows(parallel.write(noise=2)), parallel.experiment.alignments()
    parallel.experiment.write_alignments({utt: np.where(ids > 12, ids - 4, ids) for utt, ids in alignments.items()})
    cli("fit-feature-subspaces", "--splice=1", "train", "ali", "subspaces.npz")
    parallel.experiment.write_alignments(alignments)
    log = cli("project-features", parallel.map, "subspaces.npz", "far", "ali", "out").err
    unseen = np.concatenate(list(parallel.pdfs.values())) >= 6
    projected = np.concatenate([feats for _, feats in read_table("scp:out/feats.scp")])
    np.testing.assert_allclose(projected[unseen], far[unseen, 3:6], atol=1e-4)
    assert f"{unseen.sum()} of the {len(far)} frames stayed" in log


def test_twins_are_cut_to_fit_or_refused(parallel, cli):
    parallel.write(extra={"s1-0": 4, "s1-1": -4})
    project(parallel, cli)
    before = Path("out/feats.ark").read_bytes()
    lengths = [len(feats) for _, feats in read_table("scp:out/feats.scp")]
    assert lengths == [len(pdfs) - 4 * (utt == "s1-1") for utt, pdfs in parallel.pdfs.items()]
    parallel.write(extra={"s4-7": 5})
    error = cli("project-features", parallel.map, "subspaces.npz", "far", "ali", "out", check=False).error
    assert "ali: s4-7 has" in error and "far_s4-7" in error and Path("out/feats.ark").read_bytes() == before


def test_subspaces_of_other_things_are_refused(parallel, cli):
    def refusal(subspaces="subspaces.npz"):
        return cli("project-features", parallel.map, subspaces, "far", "ali", "out", check=False).error

    parallel.write()
    Path("train/sample_frequency").write_text("16000\n")
    cli("fit-feature-subspaces", "train", "ali", "subspaces.npz")
    Path("far/sample_frequency").write_text("8000\n")
    assert "far: its sample rate is 8000 Hz, but that of subspaces.npz is 16000 Hz" in refusal()
    Path("far/sample_frequency").unlink()
    parallel.close = {utt: feats[:, :2] for utt, feats in parallel.close.items()}
    parallel.write()
    assert "dimension 2, but those of subspaces.npz have 3" in refusal()

    cli("map-targets", "train", "ali", "hard")
    cli("fit-subspaces", "scp:hard/targets.scp", "ali", "posteriors.npz")
    assert "holds subspaces of posteriors" in refusal("posteriors.npz")
    wrong = cli("make-soft-targets", "subspaces.npz", "scp:hard/targets.scp", "ali", "ark:soft", check=False)
    assert "holds subspaces of features" in wrong.error and not Path("out").exists()
