import numpy as np
import pytest

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.tables import write_table
from kaldi_subspace.io.tokens import write_tokens
from kaldi_subspace.steps.alignments import AlignmentDir
from tests.hmm.toy import toy_transitions


def write_alignments(directory, job, **alignments):
    with write_table(directory / f"ali.{job}.gz", "int-vector") as writer:
        for utterance, ids in alignments.items():
            writer[utterance] = np.array(ids, np.int32)


@pytest.fixture
def ali(tmp_path):
    with write_tokens(tmp_path / "final.mdl") as writer:
        toy_transitions().write(writer)
    for job in range(1, 12):
        write_alignments(tmp_path, job, **{f"u{job}": [6, 5, 8]})
    return tmp_path


def test_archives_come_in_job_order_up_to_num_jobs(ali):
    assert [utt for utt, _ in AlignmentDir(ali).transition_ids()] == [f"u{job}" for job in range(1, 12)]
    (ali / "num_jobs").write_text("2\n")
    assert [(utt, pdfs.tolist()) for utt, pdfs in AlignmentDir(ali).pdf_ids()] == [("u1", [2, 2, 3]), ("u2", [2, 2, 3])]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda ali: (ali / "ali.3.gz").unlink(), "ali.3.gz: missing, though there is ali.11.gz"),
        (lambda ali: (ali / "num_jobs").write_text("12"), "ali.12.gz: missing, though num_jobs is 12"),
        (lambda ali: (ali / "num_jobs").write_text("two"), "num_jobs: expected a positive number"),
        (lambda ali: [path.unlink() for path in ali.glob("ali.*")], "there is no ali.JOB.gz"),
        (lambda ali: (ali / "final.mdl").unlink(), "final.mdl: no such file"),
        (lambda ali: write_alignments(ali, 2, u1=[2, 4]), "ali.2.gz: u1: .*already in ali.1.gz"),
        (lambda ali: write_alignments(ali, 2, u2=[2, 40]), "ali.2.gz: u2: .*transition-id 40.* 1 to 16"),
        (lambda ali: write_alignments(ali, 2, u2=[2, 8]), "ali.2.gz: u2: .*another tree.*8 cannot follow 2"),
    ],
)
def test_a_damaged_directory_is_refused(ali, damage, cause):
    damage(ali)
    with pytest.raises(InputError, match=cause):
        list(AlignmentDir(ali).pdf_ids())


def test_kaldis_alignments_fit_their_own_model_only(an4):
    assert sum(len(pdfs) for _, pdfs in AlignmentDir("exp/tri3_ali").pdf_ids()) == 252_734
    (an4 / "exp/tri1_ali/final.mdl").unlink()
    (an4 / "exp/tri1_ali/final.mdl").symlink_to(an4 / "exp/tri3/final.mdl")
    with pytest.raises(InputError, match="another tree"):
        next(AlignmentDir("exp/tri1_ali").pdf_ids())
