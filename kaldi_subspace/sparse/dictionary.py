"""Dictionary learning: online (Mairal and others, 2010; Algorithm 1) and K-SVD (Aharon and others, 2006)."""

import numpy as np

from kaldi_subspace.compiled import vector_kernel
from kaldi_subspace.errors import InputError
from kaldi_subspace.sparse import spams_solver
from kaldi_subspace.sparse.arrays import Rows, as_rows, coding_problem, dense, gram_form, squared_norms, unit_rows
from kaldi_subspace.sparse.lasso import lasso_from_gram
from kaldi_subspace.sparse.omp import omp


def sample_atoms(signals: Rows, num_atoms: int, rng: np.random.Generator) -> np.ndarray:
    """Signals drawn at random and scaled to unit length: `num_atoms`, or all that are not zero if those are fewer."""
    energy = squared_norms(signals)
    if num_atoms < 1:
        raise InputError(f"a dictionary needs at least 1 atom, not {num_atoms}")
    if not energy.any():
        raise InputError("cannot learn a dictionary: there is no signal other than zero")
    chosen = rng.permutation(np.flatnonzero(energy))[:num_atoms]
    return dense(signals[chosen]) / np.sqrt(energy[chosen])[:, None]


def learn_dictionary(
    signals: Rows,
    num_atoms: int,
    penalty: float,
    *,
    nonnegative: bool = False,
    num_epochs: int = 10,
    batch_size: int = 256,
    seed: int = 0,
    solver: str = "native",
    start: np.ndarray | None = None,
) -> np.ndarray:
    """Atoms [M, D] in the unit ball that lower equation 3.6. `nonnegative` binds both the atoms and the codes.

    They start from the first `num_atoms` rows of `start`, or else from signals, and are then never more than those.
    """
    rng = np.random.default_rng(seed)
    signals = as_rows(signals, "signals")
    first = sample_atoms(signals, num_atoms, rng) if start is None else unit_rows(start[:num_atoms])
    signals, atoms = coding_problem(signals, first, penalty)
    count = signals.shape[0]
    if not count:
        raise InputError("cannot learn a dictionary: there is no signal")
    num_batches = -(-count // batch_size)
    if spams_solver.is_chosen(solver):
        size, steps = min(batch_size, count), num_epochs * num_batches
        return spams_solver.learn_dictionary(signals, atoms, penalty, nonnegative, size, steps)
    if nonnegative:
        np.maximum(atoms, 0, out=atoms)
    code_products = np.zeros((len(atoms), len(atoms)), np.float32)  # sum of a a^T
    signal_products = np.zeros_like(atoms)  # sum of a z^T
    step = 0
    for epoch in range(num_epochs):
        used = np.zeros(len(atoms), bool)
        errors = np.zeros(count, np.float32)
        for chosen in np.array_split(rng.permutation(count), num_batches):
            batch = dense(signals[chosen])
            gram, correlations = gram_form(batch, atoms)
            codes = lasso_from_gram(gram, correlations, penalty, nonnegative)
            used |= codes.any(axis=0)
            errors[chosen] = squared_norms(batch) - ((2 * correlations - codes @ gram) * codes).sum(axis=1)
            step += 1
            memory = np.float32((1 - 1 / step) ** 4)  # codes made with early dictionaries fade
            code_products *= memory
            signal_products *= memory
            _accumulate(codes, batch, code_products, signal_products)
            _update_atoms(atoms, code_products, signal_products, nonnegative)
        if epoch < num_epochs - 1 and not used.all():
            _restart(atoms, np.flatnonzero(~used), signals, errors, nonnegative)
            code_products[~used] = code_products[:, ~used] = signal_products[~used] = 0
    return atoms


def _restart(atoms: np.ndarray, idle: np.ndarray, signals: Rows, errors: np.ndarray, nonnegative: bool = False) -> None:
    """Replace idle atoms by the signals that are worst reconstructed."""
    fresh = dense(signals[np.argsort(-errors)[: len(idle)]])
    atoms[idle[: len(fresh)]] = unit_rows(np.maximum(fresh, 0) if nonnegative else fresh)


@vector_kernel
def _accumulate(codes: np.ndarray, batch: np.ndarray, code_products: np.ndarray, signal_products: np.ndarray) -> None:
    for t in range(len(codes)):
        for j in range(codes.shape[1]):
            weight = codes[t, j]
            if weight != 0:
                for m in range(codes.shape[1]):
                    code_products[j, m] += weight * codes[t, m]
                for d in range(batch.shape[1]):
                    signal_products[j, d] += weight * batch[t, d]


@vector_kernel
def _update_atoms(atoms: np.ndarray, code_products: np.ndarray, signal_products: np.ndarray, nonnegative: bool) -> None:
    """One sweep of block coordinate descent on equation 3.12."""
    num_atoms, dim = atoms.shape
    fresh = np.empty(dim, np.float32)
    lowest = np.float32(0 if nonnegative else -np.inf)
    for j in range(num_atoms):
        if code_products[j, j] < 1e-20:
            continue
        for d in range(dim):
            fresh[d] = signal_products[j, d]
        for m in range(num_atoms):
            weight = code_products[j, m]
            if weight and m != j:
                for d in range(dim):
                    fresh[d] -= weight * atoms[m, d]
        energy = np.float32(0)
        for d in range(dim):
            fresh[d] = max(fresh[d] / code_products[j, j], lowest)
            energy += fresh[d] * fresh[d]
        scale = np.float32(1 / max(np.sqrt(energy), 1))
        for d in range(dim):
            atoms[j, d] = fresh[d] * scale


def ksvd(
    signals: Rows, num_atoms: int, max_atoms: int, *, num_epochs: int = 20, seed: int = 0, solver: str = "native"
) -> np.ndarray:
    """Unit atoms [M, D] for codes of at most `max_atoms` atoms (equations 3.7 to 3.10). `solver` does the pursuit."""
    signals = dense(as_rows(signals, "signals"))
    atoms = sample_atoms(signals, num_atoms, np.random.default_rng(seed))
    for epoch in range(num_epochs):
        codes = omp(signals, atoms, max_atoms, solver=solver)
        residual = signals - codes @ atoms
        for j in np.flatnonzero(codes.any(axis=0)):
            users = np.flatnonzero(codes[:, j])
            without = residual[users] + np.outer(codes[users, j], atoms[j])
            weights = codes[users, j]
            for _ in range(3):  # the power method, which starts close to the leading singular pair
                direction = weights @ without
                atoms[j] = direction / max(np.linalg.norm(direction), 1e-20)
                weights = without @ atoms[j]
            residual[users] = without - np.outer(weights, atoms[j])
        repeated = (np.abs(np.tril(atoms @ atoms.T, -1)) > 0.99).any(axis=1)
        if epoch < num_epochs - 1:
            _restart(atoms, np.flatnonzero(repeated | ~codes.any(axis=0)), signals, squared_norms(residual))
    return atoms
