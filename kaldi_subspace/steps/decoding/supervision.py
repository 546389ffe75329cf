"""What adaptation takes as the truth: the posteriors of a first pass's lattices, or of another system's."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import scipy  # its subpackages load on first use, and a plain decoding needs none

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.best_path import best_path
from kaldi_subspace.hmm.lattice_posteriors import arc_posteriors, by_frame
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.hmm.trellis import as_trellis
from kaldi_subspace.io.posterior import Posterior
from kaldi_subspace.io.symbols import read_symbols
from kaldi_subspace.io.tables import read_table
from kaldi_subspace.models.base import AcousticModel
from kaldi_subspace.models.linalg import owners_of
from kaldi_subspace.models.statistics import Batch
from kaldi_subspace.steps.alignments import read_transitions
from kaldi_subspace.steps.archives import job_archives
from kaldi_subspace.steps.running import exchange
from kaldi_subspace.steps.running.jobs import Job, Jobs

_LEAST_POSTERIOR = 0.01


@dataclass(frozen=True)
class Supervision:
    archives: list[Path]
    model_path: Path  # its transition-ids label the lattices
    same_tree: bool

    @classmethod
    def of_system(cls, directory: Path, their_model: Path | None, our_model: Path) -> Self:
        """Another system's decode directory. It may have another tree, but no other phones or HMM states."""
        archives = job_archives(directory, "lat")
        path = their_model or directory.absolute().parent
        path = path / "final.mdl" if path.is_dir() else path
        if not path.is_file():
            raise InputError(f"{path}: no such file; name the model that made {directory} with --supervision-model")
        theirs, ours = read_transitions(path), read_transitions(our_model)
        tables = [model.parent / "phones.txt" for model in (path, our_model)]
        names = [_phone_names(table, ours) for table in tables if table.exists()]
        if len(names) == 2 and names[0] != names[1]:
            raise InputError(f"{tables[0]}: is another phone set than {tables[1]}, so {directory} cannot supervise")
        if not np.array_equal(_places(theirs)[0], _places(ours)[0]):
            raise InputError(f"{path}: has other phones or HMM states than {our_model}, so it cannot supervise")
        return cls(archives, path, theirs.same_structure(ours))

    def prepare(self, jobs: Jobs, work_dir: Path, acwt: float) -> dict[str, int]:
        """Store each archive's posteriors in `work_dir`. Returns the number of each utterance's archive."""
        results = jobs.run("posteriors", store_posteriors, supervision=self, work_dir=work_dir, acwt=acwt)
        return {utt: number for result in results for utt, number in result.items()}


def _phone_names(path: Path, transitions: TransitionModel) -> dict[int, str]:
    phones = set(transitions.phones)
    return {number: name for name, number in read_symbols(path).items() if number in phones}


def _places(transitions: TransitionModel) -> tuple[np.ndarray, np.ndarray]:
    """The distinct (phone, HMM state) pairs, and each transition-id's."""
    places, numbers = np.unique(transitions.tuples[:, :2], axis=0, return_inverse=True)
    return places, numbers.ravel()[transitions.tuple_of]


def store_posteriors(job: Job, supervision: Supervision, work_dir: Path, acwt: float) -> dict[str, int]:
    transitions, homes = read_transitions(supervision.model_path), {}
    for number in range(job.number - 1, len(supervision.archives), job.count):
        archive, posteriors = supervision.archives[number], {}
        for utt, lattice in read_table(archive, "lattice"):
            trellis = as_trellis(lattice)
            if (path := best_path(trellis, acwt)) is None:
                continue
            cause = transitions.check_alignment(path.alignment)
            if trellis.strings.max(initial=0) > transitions.num_transition_ids:
                cause = f"it has transition-id {trellis.strings.max()}"
            if cause and not cause.startswith("it ends"):  # a search that reached no final state may stop anywhere
                raise InputError(
                    f"{archive}: {utt}: not a lattice of {supervision.model_path} (see --supervision-model): {cause}"
                )
            posteriors[utt] = by_frame(trellis, trellis.strings, arc_posteriors(trellis, acwt)[0])
            homes[utt] = number
        exchange.save(work_dir / f"posteriors.{number}", posteriors)
    return homes


class SpeechReader:
    """Joins a speaker's features to their stored posteriors."""

    def __init__(
        self, supervision: Supervision, work_dir: Path, homes: dict[str, int], model: AcousticModel, weights: np.ndarray
    ) -> None:
        """`weights` is each phone's, by its number."""
        self._supervision, self._work_dir, self._homes, self._model = supervision, work_dir, homes, model
        self._held: tuple[int, dict[str, Posterior]] = (-1, {})
        ours, theirs = model.transitions, read_transitions(supervision.model_path)
        labels = theirs.pdf_of[1:] if supervision.same_tree else _places(theirs)[1][1:]
        ids = np.arange(1, len(labels) + 1)
        # From transition-ids to labels, with silence in a second set of them so that it can be weighted after pruning.
        self._weights, kinds = np.unique(weights[theirs.phone_of[1:]], return_inverse=True)
        self._num_labels = labels.max() + 1
        self._to_labels = scipy.sparse.csr_array((np.ones(len(ids)), (ids, labels + self._num_labels * kinds)))
        self._pdfs_of_places = scipy.sparse.csr_array(
            (np.ones(ours.num_transition_ids), (_places(ours)[1][1:], ours.pdf_of[1:]))
        )

    def read(self, features: Iterator[tuple[str, np.ndarray]]) -> Batch:
        """One row for each frame and likely pdf. Utterances with no lattice are left out."""
        parts = [(np.zeros((0, self._model.dim), np.float32), np.zeros(0, np.int32), np.zeros(0, np.float32))]
        for utt, feats in features:
            if utt in self._homes and len(feats):
                frames, pdfs, weights = self._rows(utt, feats)
                parts.append((feats[frames], pdfs.astype(np.int32), weights.astype(np.float32)))
        feats, pdfs, weights = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        return Batch(feats, pdfs, weights, np.zeros(len(pdfs), np.int32))

    def _rows(self, utt: str, feats: np.ndarray) -> tuple[np.ndarray, ...]:
        if (home := self._homes[utt]) != self._held[0]:
            self._held = home, exchange.load(self._work_dir / f"posteriors.{home}")
        posterior = self._held[1][utt]
        if len(posterior) != len(feats):
            raise InputError(
                f"{self._supervision.archives[home]}: {utt}: "
                f"the lattice has {len(posterior)} frames, but the features have {len(feats)}"
            )
        frames, labels, weights = _likeliest(posterior.to_sparse(self._to_labels.shape[0]) @ self._to_labels)
        kinds, labels = np.divmod(labels, self._num_labels)
        weights *= self._weights[kinds]
        frames, labels, weights = (array[weights > 0] for array in (frames, labels, weights))
        if self._supervision.same_tree or not len(frames):
            return frames, labels, weights
        # The other system says which state of which phone. Among our pdfs for that state, our likelihoods choose.
        choices = self._pdfs_of_places[labels]
        rows = owners_of(choices.indptr)
        loglikes = _loglikes_at(self._model, feats, frames[rows], choices.indices)
        choices.data = np.exp(loglikes - np.maximum.reduceat(loglikes, choices.indptr[:-1])[rows])
        rows, pdfs, shares = _likeliest(choices)
        return frames[rows], pdfs, weights[rows] * shares


def _loglikes_at(model: AcousticModel, feats: np.ndarray, frames: np.ndarray, pdfs: np.ndarray) -> np.ndarray:
    """For ascending `frames`, with no more than a block of the utterance's matrix in memory."""
    parts, start = [], 0
    for block in model.loglike_blocks(feats):
        own = slice(*np.searchsorted(frames, [start, start + len(block)]))
        parts.append(block[frames[own] - start, pdfs[own]])
        start += len(block)
    return np.concatenate(parts)


def _likeliest(weights: "scipy.sparse.csr_array") -> tuple[np.ndarray, ...]:
    """The rows, columns and shares of the entries that matter to their row. No row is empty."""
    weights.sort_indices()
    rows = owners_of(weights.indptr)
    kept = weights.data >= _LEAST_POSTERIOR * np.maximum.reduceat(weights.data, weights.indptr[:-1])[rows]
    rows, values = rows[kept], weights.data[kept]
    return rows, weights.indices[kept], values / np.bincount(rows, values)[rows]
