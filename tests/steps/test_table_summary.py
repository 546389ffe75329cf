import numpy as np
import pytest

from kaldi_subspace import write_object
from kaldi_subspace.steps.tables.summary import summarise_table
from tests.io.samples import SAMPLES, archive_bytes, sample_table


def test_a_table_with_everything_worth_a_remark(tmp_path):
    path = tmp_path / "trans.1"
    path.write_text("b [\n 1 2\n 3 nan ]\na [ ]\nb [\n -4.5 0 ]\n")
    assert summarise_table(str(path)) == summarise_table(f"ark:{path}")
    assert summarise_table(path) == {
        "entries": 3,
        "type": "float32 matrix",
        "rows": "3 in all, 0 to 2 each",
        "columns": 2,
        "values": "-4.5 to 3",
        "sorted": "no",
        "empty": "1 (a)",
        "with NaN or infinity": "1 (b)",
        "repeated keys": "1 (b)",
    }


@pytest.mark.parametrize("binary", [True, False])
def test_an_object_with_no_key(tmp_path, binary):
    write_object(tmp_path / "final.mat", np.eye(2, 3, dtype=np.float32), binary)
    expected = {"type": "float32 matrix", "rows": 2, "columns": 3, "values": "0 to 1"}
    assert summarise_table(tmp_path / "final.mat") == expected


def test_every_kind_and_an_empty_table(tmp_path):
    path, types = tmp_path / "a.ark", set()
    for name in SAMPLES:
        kind, table = sample_table(name, (4, 2))
        path.write_bytes(archive_bytes(table, kind))
        summary = summarise_table(path, kind)
        assert summary["entries"] == 2 and summary["sorted"] == "yes"
        types.add(summary["type"])
    assert len(types) == len(SAMPLES) - 1  # integers and reals are both numbers
    path.write_bytes(b"")
    assert summarise_table(path)["entries"] == 0
