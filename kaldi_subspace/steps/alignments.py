"""An alignment directory: ali.JOB.gz, and the transition model that gives its numbers their meaning."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.tokens import read_tokens
from kaldi_subspace.steps.archives import job_archives, read_archives


def read_transitions(model_path: Path) -> TransitionModel:
    """The transition model at the head of any model file. The rest is not read."""
    with read_tokens(model_path) as reader:
        return TransitionModel.read(reader)


def check_same_tree(where: Path, found: TransitionModel, model_path: Path, wanted: TransitionModel) -> None:
    if not found.same_structure(wanted):
        raise InputError(
            f"{where}: is from another tree ({found.num_pdfs} pdfs, {found.num_transition_ids} transition-ids) "
            f"than {model_path} ({wanted.num_pdfs} pdfs, {wanted.num_transition_ids} transition-ids)"
        )


class AlignmentDir:
    def __init__(self, path: Path | str) -> None:
        self.path = Path(path)
        self.archives = job_archives(self.path, "ali")
        self.transitions = read_transitions(self.path / "final.mdl")

    def transition_ids(self) -> Iterator[tuple[str, np.ndarray]]:
        """(utterance, int32 [T]), streaming. An alignment that the directory's model cannot have made is refused."""
        for archive, utterance, alignment in read_archives(self.archives, "int-vector"):
            if cause := self.transitions.check_alignment(alignment):
                raise InputError(
                    f"{archive}: {utterance}: not an alignment by {self.path / 'final.mdl'} "
                    f"(another tree or phone set?): {cause}"
                )
            yield utterance, alignment

    def pdf_ids(self) -> Iterator[tuple[str, np.ndarray]]:
        for utterance, alignment in self.transition_ids():
            yield utterance, self.transitions.pdf_of[alignment]
