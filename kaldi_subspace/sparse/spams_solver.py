"""The same problems handed to SPAMS, which is optional and wants its signals and atoms as Fortran-ordered columns."""

from types import ModuleType

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.sparse.arrays import Rows, dense


def _spams() -> ModuleType:
    try:
        import spams
    except ImportError as error:
        raise InputError(f"--solver spams needs SPAMS: pip install 'kaldi_subspace[spams]' ({error})") from None
    return spams


def is_chosen(solver: str) -> bool:
    """Whether `solver` names SPAMS, which must then be installed."""
    if solver not in ("native", "spams"):
        raise InputError(f"the solver must be native or spams, not {solver}")
    return solver == "spams" and _spams() is not None


def _columns(rows: Rows) -> np.ndarray:
    return np.asfortranarray(dense(rows).T)


def lasso(signals: Rows, atoms: Rows, penalty: float, nonnegative: bool) -> np.ndarray:
    if not signals.shape[0]:
        return np.zeros((0, atoms.shape[0]), np.float32)
    codes = _spams().lasso(_columns(signals), D=_columns(atoms), lambda1=penalty, mode=2, pos=nonnegative, numThreads=1)
    return codes.T.toarray()


def omp(signals: Rows, atoms: Rows, max_atoms: int, max_error: float) -> np.ndarray:
    """SPAMS's variant admits the atom that most lowers the error, and needs unit atoms."""
    lengths = np.maximum(np.linalg.norm(dense(atoms), axis=1), 1e-20)
    unit_atoms = _columns(dense(atoms) / lengths[:, None])
    return _spams().omp(_columns(signals), unit_atoms, L=max_atoms, eps=max_error, numThreads=1).T.toarray() / lengths


def learn_dictionary(
    signals: Rows, atoms: np.ndarray, penalty: float, nonnegative: bool, batch_size: int, num_batches: int
) -> np.ndarray:
    learned = _spams().trainDL(
        _columns(signals),
        D=_columns(atoms),
        lambda1=penalty,
        mode=2,
        posAlpha=nonnegative,
        posD=nonnegative,
        batchsize=batch_size,
        iter=num_batches,
        numThreads=1,
        verbose=False,
    )
    return np.ascontiguousarray(learned.T)


def group_lasso(
    signals: Rows, atoms: Rows, group_sizes: np.ndarray, group_penalty: float, penalty: float, nonnegative: bool
) -> np.ndarray:
    codes = _spams().fistaFlat(
        _columns(signals),
        _columns(atoms),
        np.zeros((atoms.shape[0], signals.shape[0]), np.float32, order="F"),
        loss="square",
        regul="sparse-group-lasso-l2",
        groups=np.repeat(np.arange(1, len(group_sizes) + 1, dtype=np.int32), group_sizes),
        lambda1=group_penalty,
        lambda2=penalty,
        pos=nonnegative,
        max_it=2000,
        tol=1e-6,
        numThreads=1,
    )
    return codes.T
