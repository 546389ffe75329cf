"""A targets directory: `targets.scp` and its archives, `counts`, and the `final.mdl` and `tree` of their pdfs."""

import logging
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.objects import read_object
from kaldi_subspace.io.posterior import Posterior
from kaldi_subspace.io.tables import read_entries, read_table
from kaldi_subspace.io.tree import count_leaves
from kaldi_subspace.steps.alignments import AlignmentDir, read_transitions
from kaldi_subspace.steps.networks.examples import check_length, checked_targets, hard_targets

log = logging.getLogger(__name__)


class TargetsDir:
    def __init__(self, path: Path, transitions: TransitionModel, source: Path) -> None:
        """Checks that the directory is finished, and on the tree of `transitions`, which is from `source`."""
        self.scp = path / "targets.scp"
        if not self.scp.exists():
            raise InputError(f"{self.scp}: no such file; make it with steps_py/make_soft_targets.sh")
        check_same_pdfs(path, transitions, source)
        self.counts: np.ndarray = read_object(path / "counts", "vector")  # the summed targets plus 0.5
        if len(self.counts) != transitions.num_pdfs:
            raise InputError(f"{path / 'counts'}: has {len(self.counts)} pdfs, but {source} has {transitions.num_pdfs}")


def open_targets(alignments: AlignmentDir, given: str | None) -> tuple[str, Iterator[tuple[str, Posterior]]]:
    """From `--targets`, or else the alignments: a name for messages, and the table."""
    if given is None:
        return str(alignments.path), ((utt, hard_targets(pdfs)) for utt, pdfs in alignments.pdf_ids())
    if ":" in given and not Path(given).is_dir():
        return given, read_table(given, "posterior")
    scp = TargetsDir(Path(given), alignments.transitions, alignments.path).scp
    return str(scp), read_table(scp, "posterior")


def read_pdf_model(ali_dir: Path) -> TransitionModel:
    """The directory's transition model, once its tree has proved to have as many pdfs."""
    transitions = read_transitions(ali_dir / "final.mdl")
    if (leaves := count_leaves(ali_dir / "tree")) != transitions.num_pdfs:
        raise InputError(f"{ali_dir / 'tree'}: has {leaves} pdfs, but final.mdl beside it has {transitions.num_pdfs}")
    return transitions


def check_same_pdfs(directory: Path, transitions: TransitionModel, source: Path) -> None:
    """Refuse a directory whose `final.mdl` numbers its pdfs otherwise than `transitions`, which is from `source`."""
    path = directory / "final.mdl"
    theirs = read_transitions(path)
    if theirs.num_pdfs != transitions.num_pdfs:
        raise InputError(f"{path}: has {theirs.num_pdfs} pdfs, but {source} has {transitions.num_pdfs}")
    if not theirs.same_structure(transitions):
        raise InputError(f"{path}: is on another tree than {source}, though both have {theirs.num_pdfs} pdfs")


def covered_utterances(data: DataDir, covered: Callable[[str], bool], lack: str, max_skipped: float) -> list[str]:
    """The utterances of `data` that are `covered`. The others are counted, in a line that begins with `lack`."""
    utts = [utt for utt in data.feats if covered(utt)]
    if skipped := len(data.feats) - len(utts):
        first = next(utt for utt in data.feats if not covered(utt))
        cause = f"{lack} for {skipped} of the {len(data.feats)} utterances of {data.path}, such as {first}"
        if not utts or skipped > max_skipped * len(data.feats):
            raise InputError(cause + (f"; that is over --max-skipped={max_skipped:g}" if utts else ""))
        log.warning("%s; they are skipped", cause)
    return utts


def check_targets(data_dir: Path, ali_dir: Path, targets_dir: Path, max_skipped: float) -> None:
    """What Kaldi's trainers would pass over in silence, or fail on late."""
    data, transitions = DataDir(data_dir), read_pdf_model(ali_dir)
    scp = TargetsDir(targets_dir, transitions, ali_dir).scp
    lengths: dict[str, int] = {}
    previous = b""
    for utt, targets in read_table(scp, "posterior"):
        if (key := utt.encode(errors="surrogateescape")) <= previous:
            raise InputError(f"{scp}: {utt}: repeated or out of order; Kaldi needs `LC_ALL=C sort -u`")
        previous = key
        lengths[utt] = checked_targets(targets, transitions.num_pdfs, f"{scp}: {utt}").shape[0]
    utts = covered_utterances(data, lengths.__contains__, f"{scp}: no targets", max_skipped)
    for utt, feats in read_entries(((utt, data.feats[utt]) for utt in utts), "matrix", str(data.path / "feats.scp")):
        check_length(f"{scp}: {utt}", lengths[utt], len(feats))
    log.info("%s: the targets of %d utterances fit the features and the %d pdfs", scp, len(utts), transitions.num_pdfs)
