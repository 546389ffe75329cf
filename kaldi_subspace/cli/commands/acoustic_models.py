"""Training acoustic models"""

from pathlib import Path

from kaldi_subspace.cli.command import UsageError, command, usage
from kaldi_subspace.models.bshmm.options import BshmmOptions
from kaldi_subspace.models.discriminative.options import MmiOptions
from kaldi_subspace.models.mfa.options import MfaOptions
from kaldi_subspace.models.options import UbmOptions
from kaldi_subspace.models.plda.options import PldaFeatureOptions, PldaOptions
from kaldi_subspace.models.sgmm.options import SgmmOptions, StateOptions
from kaldi_subspace.models.smm.options import SmmOptions
from kaldi_subspace.steps.options import JobOptions, RealignOptions, RunOptions, UbmChoice


def _split_languages(directories: tuple[Path, ...]) -> tuple[tuple[Path, ...], Path]:
    if len(directories) < 4 or len(directories) % 3 != 1:
        raise UsageError(
            f"expected <data> <lang> <ali-dir> for each language and then <exp-dir>, not {len(directories)} directories"
        )
    return directories[:-1], directories[-1]


_LANGUAGES = "<data> <lang> <ali-dir> [<data> <lang> <ali-dir> ...] <exp-dir>"


@command
@usage(f"<num-gauss> {_LANGUAGES}")
def train_ubm(num_gauss: str, *directories: Path, options: UbmOptions, jobs: JobOptions, run: RunOptions) -> None:
    """Train a full-covariance background model, final.ubm, over one language or several.

    <num-gauss> is a number, or "auto" to follow the amount of data.
    """
    if num_gauss != "auto" and not (num_gauss.isdecimal() and int(num_gauss) > 0):
        raise UsageError(f'<num-gauss> must be a positive number or "auto", not {num_gauss!r}')
    languages, exp_dir = _split_languages(directories)
    from kaldi_subspace.steps.training.corpus import open_corpora
    from kaldi_subspace.steps.training.ubm import train_ubm

    train_ubm(None if num_gauss == "auto" else int(num_gauss), open_corpora(languages), exp_dir, options, jobs, run)


@command
def train_mfa(
    data: Path,
    lang: Path,
    ali_dir: Path,
    exp_dir: Path,
    *,
    start: UbmChoice,
    options: MfaOptions,
    realign: RealignOptions,
    jobs: JobOptions,
    run: RunOptions,
) -> None:
    """Train a mixture of factor analysers on the alignments' tree and features."""
    from kaldi_subspace.steps.training.corpus import Corpus
    from kaldi_subspace.steps.training.mfa import train_mfa

    train_mfa(Corpus.open(data, lang, ali_dir), exp_dir, start.ubm, options, jobs, run, realign)


@command
@usage(_LANGUAGES)
def train_sgmm(
    *directories: Path,
    start: UbmChoice,
    options: SgmmOptions,
    states: StateOptions,
    realign: RealignOptions,
    jobs: JobOptions,
    run: RunOptions,
) -> None:
    """Train a subspace GMM, in Kaldi's SGMM2 format, for one language or several.

    Several languages share one subspace. Their models go to <exp-dir>/1, <exp-dir>/2 and so on, and the first
    language's also to <exp-dir> itself.
    """
    languages, exp_dir = _split_languages(directories)
    from kaldi_subspace.steps.training.corpus import open_corpora
    from kaldi_subspace.steps.training.sgmm import train_sgmm

    train_sgmm(open_corpora(languages), exp_dir, start.ubm, options, states, jobs, run, realign)


@command
def train_smm(
    data: Path,
    lang: Path,
    ali_dir: Path,
    exp_dir: Path,
    *,
    options: SmmOptions,
    states: StateOptions,
    realign: RealignOptions,
    jobs: JobOptions,
    run: RunOptions,
) -> None:
    """Train an SGMM whose subspace is mixed from other languages' SGMMs.

    The sources must share --ubm and --phn-dim, and the target's feature space. --map-tau 0 gives the paper's model.

    e.g.: kaldi-subspace train-smm --sources exp/sp/sgmm,exp/po/sgmm data/train data/lang exp/tri1_ali exp/smm
    """
    from kaldi_subspace.steps.training.corpus import Corpus
    from kaldi_subspace.steps.training.smm import train_smm

    train_smm(Corpus.open(data, lang, ali_dir), exp_dir, options, states, jobs, run, realign)


@command
def train_plda(
    data: Path,
    lang: Path,
    ali_dir: Path,
    exp_dir: Path,
    *,
    features: PldaFeatureOptions,
    options: PldaOptions,
    realign: RealignOptions,
    jobs: JobOptions,
    run: RunOptions,
) -> None:
    """Train a mixture of PLDAs, by default on spliced static features."""
    from kaldi_subspace.steps.training.corpus import Corpus
    from kaldi_subspace.steps.training.plda import train_plda

    train_plda(Corpus.open(data, lang, ali_dir), exp_dir, features, options, jobs, run, realign)


@command
def train_bshmm(
    data: Path,
    lang: Path,
    ali_dir: Path,
    exp_dir: Path,
    *,
    options: BshmmOptions,
    realign: RealignOptions,
    jobs: JobOptions,
    run: RunOptions,
) -> None:
    """Train a Bayesian sensing HMM on the alignments' tree and features, or prune one.

    e.g.: kaldi-subspace train-bshmm --init-model exp/bshmm --prune-share 0.5 data/train data/lang exp/tri3_ali exp/half
    """
    from kaldi_subspace.steps.training.bshmm import train_bshmm
    from kaldi_subspace.steps.training.corpus import Corpus

    train_bshmm(Corpus.open(data, lang, ali_dir), exp_dir, options, jobs, run, realign)


@command
def train_mmi(
    data: Path,
    lang: Path,
    ali_dir: Path,
    denlat_dir: Path,
    exp_dir: Path,
    *,
    options: MmiOptions,
    realign: RealignOptions,
    jobs: JobOptions,
    run: RunOptions,
) -> None:
    """Train an MFA, SGMM, SMM, PLDA or BSHMM further, by boosted MMI.

    The model is final.mdl of <ali-dir>, which may be the directory that it was trained in. Every iteration's model is
    kept, as 0.mdl, 1.mdl and so on, for decode --iter.

    e.g.: kaldi-subspace train-mmi data/train data/lang exp/mfa4 exp/mfa4_denlats exp/mfa4_mmi
    """
    from kaldi_subspace.steps.training.corpus import Corpus
    from kaldi_subspace.steps.training.mmi import train_mmi

    train_mmi(Corpus.open(data, lang, ali_dir), denlat_dir, exp_dir, options, jobs, run, realign)
