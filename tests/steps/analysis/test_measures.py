import json

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.special import softmax

from kaldi_subspace import read_table
from tests.analysis.direct import direct_measures, random_case
from tests.experiment import write_entries


def write_case(folder, posteriors, alignments, kind="matrix"):
    """The two tables are in opposite orders."""
    write_entries(folder / "post.ark", {f"u{n}": rows for n, rows in enumerate(posteriors)}, kind)
    reverse = reversed(list(enumerate(alignments)))
    write_entries(folder / "ali.ark", {f"u{n}": ali.astype(np.int32) for n, ali in reverse}, "int-vector")
    return f"ark:cat {folder}/post.ark |", f"ark:{folder}/ali.ark"


@pytest.mark.parametrize("form", [np.asarray, np.log, csr_array])
def test_information_of_each_form_of_table(form, cli, tmp_path):
    posteriors, alignments = random_case(np.random.default_rng(1))
    posteriors[0][:, 3:] = 1e-30 * (form is np.log)  # a Posterior that ends before its alignment's largest id
    posteriors[0] /= posteriors[0].sum(axis=1, keepdims=True)
    tables = write_case(tmp_path, map(form, posteriors), alignments, "posterior" if form is csr_array else "matrix")
    found, expected = json.loads(cli("analyze-information", *tables).out), direct_measures(posteriors, alignments)
    assert list(found) == list(expected) and found == pytest.approx(expected, abs=1e-5)


def test_an_alignment_tells_all_about_itself(cli, tmp_path):
    alignments = random_case(np.random.default_rng(2))[1]
    tables = write_case(tmp_path, [csr_array(np.eye(6)[ali]) for ali in alignments], alignments, "posterior")
    found = json.loads(cli("analyze-information", *tables).out)
    assert found["I(Z;Q)"] == found["H(Z)"] > 2 and found["I(Z;Qprev|Q)"] == found["H(Z|Q)"] == 0


@pytest.mark.parametrize(
    ("posteriors", "alignment", "line"),
    [
        (np.eye(3), [0, 1], "u0: 3 frames, but 2 in"),
        (np.eye(3), [0, 1, 7], "has id 7, but the teacher has 3 pdfs"),
        (np.eye(3) - 50, [0, 1, 2], "neither probabilities nor their logarithms"),
        (np.eye(3) * np.nan, [0, 1, 2], "u0: frame 0 holds nan"),
        (np.eye(3)[:1], [0], "no utterance has two frames"),
        (csr_array(([1.0], ([0], [2**30]))), [0], "too large for a pdf-id"),
    ],
)
def test_bad_tables(posteriors, alignment, line, cli, tmp_path):
    kind = "posterior" if isinstance(posteriors, csr_array) else "matrix"
    outcome = cli("analyze-information", *write_case(tmp_path, [posteriors], [np.array(alignment)], kind), check=False)
    assert line in outcome.error and not outcome.out


def test_real_speech_from_likelihoods_to_information(an4, cli):
    from kaldi_subspace.steps.alignments import AlignmentDir

    aligned = dict(AlignmentDir("exp/tri1_ali").pdf_ids())
    cli("dump-features", "exp/tri1", "data/train", "ark,scp:feats.ark,feats.scp")
    cli("compute-loglikes", "exp/tri1", "scp:awk 'NR % 40 == 0' feats.scp |", "ark:loglikes.ark")
    for options in ([], ["--graph=exp/tri1/graph"]):
        cli("compute-gammas", "--acwt=0.2", *options, "exp/tri1", "ark:loglikes.ark", "ark:gammas.ark")
        gammas = {utt: rows.to_sparse(488).toarray() for utt, rows in read_table("ark:gammas.ark")}
        expected = direct_measures(list(gammas.values()), [aligned[utt] for utt in gammas])
        found = json.loads(cli("analyze-information", "ark:gammas.ark", "exp/tri1_ali").out)
        assert found == pytest.approx(expected, abs=1e-4) and found["I(Z;Q)"] > 0.7 * found["H(Z)"]


def test_bad_loglikes(experiment, cli, tmp_path):
    for loglikes, line in [
        (np.zeros((5, 7)), "u: has 7 columns, but the model has 8"),
        (np.full((5, 8), -np.inf), "frame 0"),
    ]:
        write_entries(tmp_path / "in.ark", {"u": loglikes}, "matrix")
        outcome = cli("compute-gammas", experiment.ali, f"ark:{tmp_path}/in.ark", f"ark:{tmp_path}/out", check=False)
        assert line in outcome.error and not (tmp_path / "out").exists()


def planted_frames(rng, rank, peak, frames=120, num_pdfs=60):
    """Log posteriors with `rank` directions of equal variance, which leave the first two pdfs alone."""
    basis = np.linalg.qr(rng.normal(size=(num_pdfs - 2, rank)))[0].T
    logits = np.pad(3 * rng.normal(size=(frames, rank)) @ basis, ((0, 0), (2, 0)))
    logits[:, peak] = 14
    return logits


def test_planted_ranks_and_what_enhancement_does_to_them(cli, tmp_path):
    rng = np.random.default_rng(0)
    correct, incorrect = planted_frames(rng, 2, peak=0), planted_frames(rng, 5, peak=1, frames=90)
    alignments = [np.zeros(len(rows), int) for rows in (correct, incorrect)]

    def ranks(*options):
        tables = write_case(tmp_path, [softmax(rows, axis=1) for rows in (correct, incorrect)], alignments)
        cli("fit-subspaces", "--variability=30", *tables, tmp_path / "pca.npz")
        found = json.loads(cli("analyze-ranks", *options, *tables).out)
        assert found["senones"] == {"0": found["mean"]}
        return {form: tuple(kinds.values()) for form, kinds in found["mean"].items()}

    assert ranks("--robust-pca=false", "--subspaces", tmp_path / "pca.npz") == {
        "frames": (90, 90),
        "as they are": (2, 5),
        "PCA, aligned senone (oracle)": (1, 1),
    }
    for rows in (correct, incorrect):
        rows[:, 2:] += 6 * (rng.random(rows[:, 2:].shape) < 0.02)  # a few gross errors
    spoilt = ranks("--match-frames=false")
    assert spoilt["frames"] == (120, 90) and min(spoilt["as they are"]) > 20 and spoilt["robust PCA (oracle)"] == (2, 5)
    tables = f"ark:{tmp_path}/post.ark", f"ark:{tmp_path}/ali.ark"
    assert "no senone has 100 correct" in cli("analyze-ranks", "--min-frames=100", *tables, check=False).error
