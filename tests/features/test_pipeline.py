import shutil

import numpy as np
import pytest

from kaldi_subspace import InputError, read_table, write_object
from kaldi_subspace.features import transforms
from kaldi_subspace.features.pipeline import FeaturePipeline
from kaldi_subspace.features.source import FeatureSource
from kaldi_subspace.io.datadir import DataDir
from tests.experiment import write_entries


@pytest.mark.parametrize("name", ["tri1", "tri3", "norm-vars-order3-window3"])
def test_features_equal_kaldis(an4, name):
    directory = an4 / "exp" / name
    if not directory.exists():
        directory.mkdir()
        (directory / "cmvn_opts").write_text("--norm-vars=true\n")
        (directory / "delta_opts").write_text("--delta-order=3 --delta-window=3\n")
    transform_dir = directory / "decode" if name == "tri3" else None
    source = FeatureSource(DataDir("data/test"), FeaturePipeline.from_dir(directory), transform_dir)
    expected = dict(read_table(an4 / f"golden/features/{name}.ark"))
    for utt, feats in source.read(expected):
        assert feats.dtype == np.float32 and feats.shape[1] == source.dim
        np.testing.assert_allclose(feats, expected[utt], atol=3e-5)


def test_raw_transforms_and_an_affine_matrix_equal_kaldis(experiment, kaldi):
    rng, ali, data = np.random.default_rng(0), experiment.ali, experiment.data
    write_entries(ali / "raw_trans.1", {f"s{n}": rng.normal(size=(3, 4)).astype(np.float32) for n in range(1, 5)})
    write_object(ali / "final.mat", rng.normal(size=(5, 13)).astype(np.float32))
    (ali / "splice_opts").write_text("--left-context=1 --right-context=2")
    (ali / "cmvn_opts").write_text("--norm-vars=true --skip-dims=0:2")
    speakers = f"--utt2spk=ark:{data}/utt2spk"
    kaldi(
        f"apply-cmvn $(cat {ali}/cmvn_opts) {speakers} scp:{data}/cmvn.scp scp:{data}/feats.scp ark:- |"
        f"transform-feats {speakers} ark:{ali}/raw_trans.1 ark:- ark:- | splice-feats $(cat {ali}/splice_opts) "
        f"ark:- ark:- | transform-feats {ali}/final.mat ark:- ark:{ali}/expected.ark"
    )
    ours = dict(FeatureSource(DataDir(data), FeaturePipeline.from_dir(ali), ali).read())
    for utt, expected in read_table(ali / "expected.ark"):
        np.testing.assert_allclose(ours[utt], expected, atol=1e-4)


@pytest.mark.parametrize("deltas", [False, True])
def test_spliced_statics_are_plain_splicing_away_from_the_edges(deltas):
    feats = np.random.default_rng(1).normal(size=(30, 3)).astype(np.float32)
    expected = transforms.splice(transforms.add_deltas(feats, 2, 2) if deltas else feats, 2, 2)
    spliced = FeaturePipeline().spliced_statics(3, 2, deltas)
    np.testing.assert_allclose(spliced.expand(feats)[2:-2], expected[2:-2], atol=1e-6)
    assert spliced.expand(feats[:1]).shape == (1, expected.shape[1])


def test_a_written_pipeline_reads_back_and_replaces_another(tmp_path):
    spliced = FeaturePipeline(norm_vars=True, skip_dims=(1,)).spliced_statics(3, 1, False)
    deltas = FeaturePipeline(norm_means=False, delta_order=1)
    for pipeline, other in ((spliced, deltas), (deltas, spliced)):
        pipeline.write(tmp_path)
        assert FeaturePipeline.from_dir(tmp_path).difference(pipeline) is None
        assert "final.mat" in FeaturePipeline.from_dir(tmp_path).difference(other)


@pytest.mark.parametrize(
    "name, text, cause",
    [
        ("cmvn_opts", "--reverse=true", "--reverse is not supported"),
        ("cmvn_opts", "--norm-vars=perhaps", "cannot be 'perhaps'"),
        ("delta_opts", "--delta-window=0", "cannot be '0'"),
        ("online_cmvn", "", "online CMVN"),
    ],
)
def test_options_that_we_would_get_wrong_are_refused(tmp_path, name, text, cause):
    (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}: .*{cause}"):
        FeaturePipeline.from_dir(tmp_path)


def test_transforms_left_by_a_run_with_more_jobs_are_ignored(experiment):
    identity = np.eye(9, 10, dtype=np.float32)
    write_entries(experiment.ali / "trans.1", {f"s{n}": identity for n in range(1, 5)})
    write_entries(experiment.ali / "trans.2", {"s1": 0 * identity})
    data, pipeline = DataDir(experiment.data), FeaturePipeline.from_dir(experiment.ali)
    adapted, plain = FeatureSource(data, pipeline, experiment.ali), FeatureSource(data, FeaturePipeline())
    np.testing.assert_array_equal(dict(adapted.read())["s1-0"], dict(plain.read())["s1-0"])
    with pytest.raises(InputError, match="--transform-dir"):
        FeatureSource(data, pipeline).check()
    shutil.copy(experiment.ali / "trans.2", experiment.ali / "trans.1")
    with pytest.raises(InputError, match="speaker s2 .* has no transform"):
        FeatureSource(data, pipeline, experiment.ali).check()


def test_kaldis_log_shows_the_transforms_that_a_directory_lacks(tmp_path):
    (tmp_path / "log").mkdir()
    command = (
        '# sgmm2-acc-stats 0.mdl "ark:splice-feats ark:- ark:- | transform-feats exp/tri3/final.mat ark:- ark:- |{}"'
    )
    adapted = " transform-feats --utt2spk=ark:utt2spk ark,s,cs:exp/tri3_ali/trans.1 ark:- ark:- |"
    for ending, stem in (("", None), (adapted, "trans")):
        (tmp_path / "log/acc.0.1.log").write_text(command.format(ending))
        assert FeaturePipeline.from_dir(tmp_path).transforms == stem
