"""`python -m tests.formats.add_files` stores each file that is missing, made by our commands on synthetic data.

A stored file is a promise to those who keep one like it, so none is ever replaced. A new version gets a new name.
"""

import contextlib
import json
import shutil
import tempfile
from pathlib import Path

import numpy as np
from scipy.special import softmax

from kaldi_subspace import load_model, read_table
from kaldi_subspace.cli.main import main
from tests.experiment import make_experiment, write_entries
from tests.formats.readers import EXPECTED, STORED, contents, stored_names
from tests.io.samples import sample_table

_INPUTS = "train lang ali"
_NETWORK = "--num-layers=2 --hidden-dim=4 --splice=1 --num-epochs=2 --batch-size=64 --learning-rate=0.02"
_PLDA = "--num-gauss=3 --state-dim=2 --channel-dim=2 --splice=1 --num-iters=3"
_TRAINERS = {
    "mfa": "train-mfa --num-gauss=3 --num-iters=3",
    "sgmm": "train-sgmm --num-gauss=3 --phn-dim=2 --num-iters=6 --num-substates=10",
    "sgmm_speaker": "train-sgmm --num-gauss=3 --phn-dim=2 --spk-dim=2 --spk-dep-weights=true --num-iters=12",
    "smm": "train-smm --sources=sgmm --mix-weight-projections=true --num-iters=4",
    "plda": f"train-plda {_PLDA}",
    "plda_global": f"train-plda {_PLDA} --weights=global --likelihood=point",
    "tied_plda": f"train-plda {_PLDA} --tied=true",
    "bshmm": "train-bshmm --num-gauss=8 --num-iters=2",
    "bshmm_zero_means": "train-bshmm --num-gauss=8 --num-iters=2 --means=zero",
    **{f"nnet_{kind}": f"train-nnet {_NETWORK} --network-type={kind}" for kind in ("dnn", "tdnn", "lstm", "blstm")},
    "nnet_joint": f"train-nnet {_NETWORK} --clean-feats=train",
}
_RECORDS = ("posterior", "lattice", "compact-lattice", "wave", "sparse-matrix", "int-vector-list", "int-pairs")


def _run(line):
    assert main(line.split()) == 0, line


def _models():
    for name, command in _TRAINERS.items():
        _run(f"{command} {_INPUTS} {name}")
        yield f"{name}.mdl", f"{name}/final.mdl"
    _run("combine-models --weights=0.6,0.4 mfa plda combination")
    _run(f"train-ubm 3 {_INPUTS} ubm")
    yield from {"combination.mdl": "combination/final.mdl", "gmm.mdl": "ali/final.mdl"}.items()
    yield from ((Path(path).name, path) for path in ("ubm/final.ubm", "smm/mixing_weights", "sgmm/subspace_start"))


def _subspaces_and_analysis():
    _run("dump-features mfa train ark:feats.ark")
    model = load_model("mfa")
    write_entries("ark:teacher.ark", {u: softmax(model.loglikes(x), axis=1) for u, x in read_table("ark:feats.ark")})
    for method in ("pca", "dictionary"):
        options = f"--method={method} --num-atoms=2"
        _run(f"fit-subspaces {options} --temperature=2 ark:teacher.ark ali subspaces_{method}.npz")
        _run(f"fit-feature-subspaces {options} --splice=1 train ali subspaces_features_{method}.npz")
        yield from ((f"subspaces_{kind}{method}.npz",) * 2 for kind in ("", "features_"))
    _run("analyze --max-utts=3 --min-frames=2 train ali mfa analysis")
    yield "analysis.json", "analysis/analysis.json"


def _dictionaries():
    _run("make-posteriorgrams nnet_dnn test words")
    yield "posteriors.json", "words/posteriors.json"
    rng, words = np.random.default_rng(0), {"t1-0": "yes", "t1-1": "yes", "t2-0": "nö", "t2-1": ""}
    leaning = {"yes": [1, 9, 4, 1], "nö": [1, 1, 4, 9], "": [20, 1, 1, 1]}
    posteriors = {utt: rng.dirichlet(leaning[word], 4).astype(np.float32) for utt, word in words.items()}
    write_entries("ark,scp:words/feats.ark,words/feats.scp", posteriors)
    Path("words/text").write_text("".join(f"{utt} {word}\n" for utt, word in words.items()), "utf-8")
    Path("words/utt2spk").write_text("".join(f"{utt} {utt[:2]}\n" for utt in words))
    Path("words/spk2utt").unlink()
    for method in ("learned", "collection"):
        _run(f"make-dictionaries --method={method} --context=1 words {method}")
        yield f"dictionaries_{method}", f"{method}/dictionaries"


def _tables():
    for name in _RECORDS:
        kind, table = sample_table(name, sizes=(3,))
        write_entries("ark:table.ark", table, kind)
        _run(f"ark-to-npz --kind={kind} ark:table.ark table_{name}.npz")
        yield (f"table_{name}.npz",) * 2
    write_entries("ark:table.ark", {"b/1": np.eye(2, dtype=np.float32), "a": np.ones((1, 2), np.float32)})
    _run("ark-to-npz ark:table.ark table_folder")
    yield from ((str(path),) * 2 for path in Path("table_folder").iterdir())


def _installed():
    _run("install-steps .")
    yield "installed", "steps_py/.installed"


def add_files():
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        make_experiment(Path(folder), dim=1)
        Path("train/sample_frequency").write_text("8000\n")
        Path("test/sample_frequency").write_text("8000\n")
        for make in (_models, _subspaces_and_analysis, _dictionaries, _tables, _installed):
            for name, made in make():
                if not (STORED / name).exists():
                    (STORED / name).parent.mkdir(parents=True, exist_ok=True)
                    shutil.copyfile(made, STORED / name)


def add_numbers():
    expected = json.loads(EXPECTED.read_text()) if EXPECTED.exists() else {}
    for name in set(stored_names()) - set(expected):
        expected[name] = [float(f"{value:.6g}") if isinstance(value, float) else value for value in contents(name)]
    lines = (f"{json.dumps(name)}: {json.dumps(expected[name], separators=(',', ':'))}" for name in sorted(expected))
    EXPECTED.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    add_files()
    add_numbers()
