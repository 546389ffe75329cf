"""An nnet1 student goes on to Kaldi's own sequence training."""

import os
import re
import sys
from pathlib import Path

from tests.conftest import REPOSITORY

INPUTS = ("data/few", "data/lang", "exp/tri1_ali")


def test_kaldi_trains_our_student_by_smbr(few, cli, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    cli("train-nnet", "--num-layers=1", "--hidden-dim=128", "--num-epochs=3", "--held-out=0", *INPUTS, "teacher")
    cli("prepare-targets", "--method=plain", "--precision=3", "data/few", "exp/tri1_ali", "teacher", "targets")
    few(
        f"'{REPOSITORY}/local/run_soft_targets.sh' --student nnet1 --hid-layers 1 --hid-dim 64 --splice 2 "
        "--cmvn-opts --norm-vars=false --delta-opts --delta-order=2 --copy-feats false "
        f"--scheduler-opts '--max-iters 4' {' '.join(INPUTS)} targets student"
    )
    search = "'--beam 8 --lattice-beam 4 --max-active 300'"
    stage = (
        f"'{REPOSITORY}/local/run_smbr.sh' --nj 1 --num-iters 2 --learn-rate 0.0003 --denlat-opts {search} "
        f"--decode-opts {search} data/few linked student exp/tri1/graph data/few smbr"
    )
    Path("linked").symlink_to(Path("data/lang").absolute())
    grammar = Path("data/lang/G.fst").read_bytes()
    output = few(stage).decode()
    assert Path("data/lang/G.fst").read_bytes() == grammar
    first, second = map(float, re.findall(r"Overall average frame-accuracy is (\S+)", output))
    assert second > first and "%WER" in output
    assert Path("smbr/prior_counts").read_text() == Path("student/prior_counts").read_text()
    assert few(stage).count(b"is up to date") == 5
