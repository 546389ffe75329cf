"""A directory of denominator lattices, ours or Kaldi's, as a trainer reads it."""

import logging
from collections.abc import Sequence
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.best_path import best_path
from kaldi_subspace.hmm.trellis import Trellis, as_trellis
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.lookup import Table
from kaldi_subspace.io.tables import open_table
from kaldi_subspace.steps.alignments import check_same_tree, read_transitions
from kaldi_subspace.steps.archives import job_archives

log = logging.getLogger(__name__)

TRANSITIONS_FILE = "0.trans_mdl"  # of the model that made the lattices; Kaldi's directories have none


class Denlats:
    """Lattices by utterance, in any order. An archive is unpacked to a temporary file when first needed."""

    def __init__(self, path: Path, data: DataDir, model_path: Path) -> None:
        """`model_path` is a model with the tree that is being trained."""
        self.archives = job_archives(path, "lat")
        self.skipped: dict[str, str] = {}  # each utterance asked for in vain, and why
        self._model_path, self._transitions = model_path, read_transitions(model_path)
        self._tables: dict[Path, Table] = {}
        self._checked: set[str] = set()
        shares = zip(self.archives, data.split(len(self.archives)), strict=True)
        self._expected = {utt: archive for archive, utts in shares for utt in utts}
        if (record := path / TRANSITIONS_FILE).exists():
            check_same_tree(path, read_transitions(record), model_path, self._transitions)

    def get(self, utt: str, num_frames: int) -> Trellis | None:
        """None if the lattice is missing or empty. One of another tree or another length is refused."""
        if (archive := self._archive_of(utt)) is None:
            self.skipped[utt] = "it has no lattice"
            return None
        lattice = self._tables[archive][utt]
        try:
            trellis = as_trellis(lattice)
            if not trellis.num_states:
                self.skipped[utt] = "its lattice is empty"
                return None
            trellis.check_against(self._transitions, num_frames)
            if utt not in self._checked:
                self._check_tree(trellis)
                self._checked.add(utt)
        except InputError as error:
            raise InputError(f"{archive}: {utt}: {error}") from None
        return trellis

    def _archive_of(self, utt: str) -> Path | None:
        for archive in (self._expected.get(utt, self.archives[0]), *self._tables, *self.archives):
            if archive not in self._tables:
                self._tables[archive] = open_table(archive, "lattice")
            if utt in self._tables[archive]:
                return archive
        return None

    def _check_tree(self, trellis: Trellis) -> None:
        """Under another tree, transition-ids stop spelling the phones' HMMs. A partial path may end anywhere."""
        path = best_path(trellis, 0.1)
        cause = path and self._transitions.check_alignment(path.alignment)
        if cause and not cause.startswith("it ends"):
            raise InputError(
                f"the lattice is from another tree than {self._model_path}, "
                f"which has {self._transitions.num_pdfs} pdfs: {cause}"
            )


def report_skipped(path: Path, skipped: Sequence[tuple[str, str]], used: int, max_skipped: float) -> None:
    """Name each of the jobs' `Denlats.skipped`, or refuse lattices that do not belong to the data."""
    total = used + len(skipped)
    if skipped and len(skipped) > min(max_skipped * total, total - 1):
        raise InputError(
            f"{path}: has lattices for only {used} of {total} utterances ({': '.join(skipped[0])}); "
            f"is it another data set's? --max-skipped is {max_skipped}"
        )
    for utt, cause in skipped:
        log.warning("skipping %s: %s in %s", utt, cause, path)
