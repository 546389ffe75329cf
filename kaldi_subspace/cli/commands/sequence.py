"""Sequence training of networks"""

from pathlib import Path

from kaldi_subspace.cli.command import command
from kaldi_subspace.nnet.options import DeviceOptions
from kaldi_subspace.nnet.sequence_options import SmbrDataOptions, SmbrOptions
from kaldi_subspace.steps.options import RealignOptions


@command
def train_smbr(
    data: Path,
    lang: Path,
    ali_dir: Path,
    denlat_dir: Path,
    exp_dir: Path,
    *,
    inputs: SmbrDataOptions,
    options: SmbrOptions,
    realign: RealignOptions,
    hardware: DeviceOptions,
) -> None:
    """Train one of our networks further, by state-level minimum Bayes risk.

    The network is final.mdl of <ali-dir>, or of --model-dir. The result decodes, and can be a teacher.
    An interrupted run goes on from its last epoch when the same command is given again.

    e.g.: kaldi-subspace train-smbr data/train data/lang exp/dnn4_ali exp/dnn4_denlats exp/dnn4_smbr
    """
    from kaldi_subspace.steps.networks.smbr import train_smbr

    train_smbr(data, lang, ali_dir, denlat_dir, exp_dir, inputs, options, hardware, realign)
