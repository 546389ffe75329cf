"""One finished experiment for the tests of the analysis stage and the report, which only read it."""

import contextlib

import pytest
from scipy.special import softmax

from kaldi_subspace import load_model, read_table
from kaldi_subspace.cli.main import main
from tests.experiment import make_experiment, write_entries

ACWT = 0.5
RANKS = ("--min-frames=3", "--max-senones=4")


def _run(line):
    assert main(line.split()) == 0


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """Under `exp`: an MFA, an SGMM, an SMM and a BSHMM, two decodings, subspaces, targets, and two analyses."""
    experiment = make_experiment(tmp_path_factory.mktemp("finished"), dim=1)  # so that some frames are wrong
    with contextlib.chdir(experiment.root):
        for family, options in {
            "mfa": "--num-gauss=4",
            "sgmm": "--num-gauss=4 --phn-dim=3",
            "smm": "--sources=exp/sgmm",
            "bshmm": "--num-gauss=12",
        }.items():
            _run(f"train-{family} --num-iters=3 {options} train lang ali exp/{family}")
        for family in ("mfa", "bshmm"):
            _run(f"decode --decoder=builtin --acwt=0.2 --lattice-beam=1 graph test exp/{family}/decode")
        _run("dump-features exp/mfa train ark:feats.ark")
        model, targets = load_model("exp/mfa"), experiment.root / "exp/targets"
        teacher = {utt: softmax(ACWT * model.loglikes(feats), axis=1) for utt, feats in read_table("ark:feats.ark")}
        write_entries("ark:teacher.ark", teacher)
        targets.mkdir()
        (targets / "final.mdl").symlink_to(experiment.ali / "final.mdl")
        _run(f"fit-subspaces ark:teacher.ark ali {targets}/subspaces.npz")
        _run("fit-subspaces --method=dictionary --num-atoms=3 ark:teacher.ark ali atoms.npz")
        tables = f"ark:teacher.ark ali ark,scp:{targets}/targets.ark,{targets}/targets.scp"
        _run(f"make-soft-targets {targets}/subspaces.npz {tables}")
        subspaces = "--subspaces=exp/targets/subspaces.npz,atoms.npz"
        _run(f"analyze --acwt={ACWT} {subspaces} {' '.join(RANKS)} train ali exp/mfa exp/analysis/mfa")
        _run(f"analyze --acwt={ACWT} --max-senones=0 train ali exp/bshmm exp/analysis/bshmm")
    return experiment


@pytest.fixture
def recipe(finished, monkeypatch):
    monkeypatch.chdir(finished.root)
    return finished
