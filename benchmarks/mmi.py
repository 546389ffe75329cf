"""An MMI iteration against a maximum-likelihood one, on one thread. Run it in a recipe directory.

    python benchmarks/mmi.py data/train data/lang exp/mfa4_denlats exp/mfa4 [exp/sgmm4 ...]

Each model is an MFA, an SGMM with no speaker subspace, an untied PLDA or a BSHMM, on the lattices' tree. Both kinds of
iteration start from the cached frames, gather statistics and update the model with default options. Times are CPU
seconds within one run. It fails if the first model's MMI iteration takes over four times as long.
"""

import argparse
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

from timing import cpu_seconds, in_turn, verdict

from kaldi_subspace.models.bshmm.model import Bshmm
from kaldi_subspace.models.bshmm.options import BshmmOptions
from kaldi_subspace.models.bshmm.prior import StatePrior, pdf_groups
from kaldi_subspace.models.bshmm.update import update_bshmm
from kaldi_subspace.models.discriminative.mmi import Mmi
from kaldi_subspace.models.discriminative.options import MmiOptions
from kaldi_subspace.models.discriminative.update import update_mmi
from kaldi_subspace.models.gmm import Gmm
from kaldi_subspace.models.mfa.model import Mfa
from kaldi_subspace.models.mfa.options import MfaOptions
from kaldi_subspace.models.mfa.update import update_mfa
from kaldi_subspace.models.plda.model import Plda
from kaldi_subspace.models.plda.options import PldaOptions
from kaldi_subspace.models.plda.update import update_plda
from kaldi_subspace.models.sgmm.options import StateOptions
from kaldi_subspace.models.sgmm.update import update_states
from kaldi_subspace.startup import prepare_process
from kaldi_subspace.steps.aligning.lang import read_numbers
from kaldi_subspace.steps.model_files import load_density
from kaldi_subspace.steps.options import JobOptions, RunOptions
from kaldi_subspace.steps.training import lattice_cache
from kaldi_subspace.steps.training.corpus import Corpus
from kaldi_subspace.steps.training.loop import training


def plain_update(model, stage):
    """The family's own update, as a function of a model and its statistics."""
    corpus = stage.corpora[0]
    if isinstance(model, Mfa):
        return lambda model, stats: update_mfa(model, stats, corpus.pdf_classes, MfaOptions(), shrink=False)
    if isinstance(model, Plda):
        return lambda model, stats: update_plda(model, stats, corpus.pdf_classes, PldaOptions())
    if isinstance(model, Bshmm):
        states = stage.gather(Gmm.flat(model.num_pdfs, model.dim), "moments").gaussians()
        prior = StatePrior.estimate(states, pdf_groups(corpus.alignments.transitions))
        return lambda model, stats: update_bshmm(model, stats, prior, BshmmOptions.cov_smoothing)
    return lambda model, stats: update_states(model, stats, StateOptions())


def ratio(args, model_dir, work):
    corpus, first = Corpus.open(args.data, args.lang, model_dir), load_density(model_dir / "final.mdl")
    options, silence = MmiOptions(), read_numbers(args.lang / "phones/silence.csl")
    with training(work, [corpus], None, JobOptions(), RunOptions()) as stage:
        inputs = {"corpus": corpus, "denlat_dir": args.denlat_dir, "silence": silence, "options": options}
        once = cpu_seconds(lambda: stage.summed("lattices", lattice_cache.cache_lattices, first.selector, **inputs))
        update = plain_update(first, stage)

        def plain():
            model = replace(first)  # without the tables derived from it
            update(model, stage.gather(model, "acc", first.selector))

        def discriminative():
            model = replace(first)
            stats = stage.summed("acc", lattice_cache.accumulate, None, criterion=Mmi(model, options))
            update_mmi(model, first, stats, options)

        times = in_turn(args.repeats, {"ML": lambda: cpu_seconds(plain), "MMI": lambda: cpu_seconds(discriminative)})
    result = times["MMI"].median / times["ML"].median
    print(f"{model_dir}: ML {times['ML']}, MMI {times['MMI']}, ratio {result:.1f}; preparation, once, {once:.1f}")
    return result


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name in ("data", "lang", "denlat_dir"):
        parser.add_argument(name, type=Path)
    parser.add_argument("model_dirs", type=Path, nargs="+")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    prepare_process()
    with tempfile.TemporaryDirectory(dir=".") as work:
        ratios = [ratio(args, model_dir, Path(work)) for model_dir in args.model_dirs]
    sys.exit(not verdict(ratios[0] <= 4, f"{args.model_dirs[0]}: MMI within four times an ML iteration"))


if __name__ == "__main__":
    main()
