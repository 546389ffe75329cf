"""Kaldi recipes"""

from pathlib import Path

from kaldi_subspace.cli.command import command


@command
def install_steps(recipe_dir: Path) -> None:
    """Put steps_py/ and the local/run_*.sh stages into a recipe.

    Run it again after an upgrade. A file that you have edited, or that was there before, is kept and named.

    e.g.: kaldi-subspace install-steps kaldi/egs/wsj/s5
    """
    from kaldi_subspace.steps.install_steps import install_steps

    install_steps(recipe_dir)
