from pathlib import Path

import numpy as np

from kaldi_subspace import read_table


def test_posteriorgrams_sum_each_phones_pdfs(toy, cli):
    toy.train("exp")
    cli("make-posteriorgrams", "exp", "data", "post")
    cli("compute-posteriors", "exp", "data", "ark:pdfs.ark")
    phones, pdfs = dict(read_table("scp:post/feats.scp")), dict(read_table("ark:pdfs.ark"))
    assert phones.keys() == pdfs.keys()
    for utt, own in pdfs.items():
        np.testing.assert_allclose(phones[utt], own.reshape(-1, 4, 2).sum(axis=2), atol=1e-5)


def test_another_rate_and_another_network_are_refused(toy, cli):
    Path("data/sample_frequency").write_text("8000\n")
    Path("data/text").write_text("".join(f"{utt} word\n" for utt in toy.pdfs))
    for seed in "01":
        toy.train(f"exp{seed}", "--seed", seed)
        cli("make-posteriorgrams", f"exp{seed}", "data", f"post{seed}")
    cli("make-dictionaries", "--context=1", "--method=collection", "post0", "words")
    assert "from another network" in cli("recognize-isolated", "words", "post1", "out", check=False).error
    Path("data/sample_frequency").write_text("16000\n")
    error = cli("make-posteriorgrams", "exp0", "data", "post0", check=False).error
    assert "16000 Hz, but that of the network in exp0 is 8000" in error
