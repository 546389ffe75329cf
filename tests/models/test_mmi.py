"""MMI statistics and updates, against the objective summed over every path with dense float64 densities."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.special import logsumexp

from kaldi_subspace.hmm.trellis import Trellis
from kaldi_subspace.models.bshmm.model import Bshmm
from kaldi_subspace.models.discriminative import slopes as gradients
from kaldi_subspace.models.discriminative.competitors import Competitors
from kaldi_subspace.models.discriminative.ebw import weight_slopes
from kaldi_subspace.models.discriminative.mmi import Mmi
from kaldi_subspace.models.discriminative.options import MmiOptions
from kaldi_subspace.models.discriminative.row_scores import score_rows
from kaldi_subspace.models.discriminative.update import update_mmi
from kaldi_subspace.models.linalg import normalised_segments, owners_of, symmetric
from kaldi_subspace.models.mfa.model import Mfa
from kaldi_subspace.models.plda.model import PldaBase
from kaldi_subspace.models.sgmm.model import Sgmm
from tests.models import planted, planted_bshmm

PDFS, SPAN, RIVALS = 7, 2, 3
EXACT = MmiOptions(acwt=0.5, posterior_scale=0.6, min_post=0)
SCALE = EXACT.acwt * EXACT.posterior_scale


def crowded(model):
    """With the components close together, so that states compete."""
    if isinstance(model, PldaBase):
        return replace(model, biases=model.biases / 6, loadings=model.loadings / 2)
    return replace(model, loadings=model.loadings / 3)


def with_speaker(rng):
    model = crowded(planted.random_sgmm(rng, speaker_dim=2))
    return replace(model, speaker_vectors=rng.normal(size=(1, 2)))


FAMILIES = {
    "mfa": lambda rng: crowded(planted.random_mfa(rng, spread=0.5)),
    "sgmm": lambda rng: crowded(planted.random_sgmm(rng)),
    "sgmm-speaker": with_speaker,
    "plda": lambda rng: crowded(planted.random_plda(rng)),
    "plda-global": lambda rng: replace(model := crowded(planted.random_plda(rng)), weights=model.weights[:1]),
    "plda-tied": lambda rng: crowded(planted.random_plda(rng, tied=True)),
    "bshmm": lambda rng: planted_bshmm.random_bshmm(rng, spread=0.5),
}


def plain(model):
    """What `planted` takes: weights for every state, and the speaker's vector apart."""
    if isinstance(model, PldaBase):
        return replace(model, weights=np.broadcast_to(model.weights, (PDFS, len(model.biases)))), None
    return model, model.speaker_vectors[0] if isinstance(model, Sgmm) and len(model.speaker_vectors) else None


def direct_loglikes(model, feats):
    if isinstance(model, Bshmm):
        return np.column_stack([logsumexp(planted_bshmm.direct_terms(model, j, feats), 0) for j in range(PDFS)])
    model, speaker = plain(model)
    return planted.direct_loglikes(model, feats.astype(np.float64), speaker)


def sausage(model, rng, frames_per_pdf=20):
    """Every SPAN frames, the aligned pdf competes with random others."""
    if isinstance(model, Bshmm):
        aligned = planted_bshmm.sample(model, rng, frames_per_pdf)
    else:
        model, speaker = plain(model)
        aligned = planted.sample(model, rng, frames_per_pdf, speaker)
    slots = len(aligned) // SPAN
    pdfs = rng.integers(PDFS, size=(slots, RIVALS, SPAN))
    pdfs[:, 0] = aligned.pdfs.reshape(slots, SPAN)
    source, arcs = np.repeat(np.arange(slots, dtype=np.int32), RIVALS), slots * RIVALS
    costs = rng.random(arcs).astype(np.float32)
    lattice = Trellis(
        np.arange(slots + 1) * SPAN, source, source + 1, source, costs, costs, np.arange(arcs + 1) * SPAN, pdfs.ravel()
    )
    return Competitors.of_lattice(aligned, lattice, np.arange(PDFS))


def direct_objective(model, rows):
    loglikes, lattice = SCALE * direct_loglikes(model, rows.aligned.feats), rows.lattice
    arcs = loglikes[lattice.string_frames, rows.pdfs[lattice.strings]].reshape(-1, SPAN).sum(axis=1)
    reference = loglikes[np.arange(len(loglikes)), rows.aligned.pdfs].sum()
    return reference - logsumexp((arcs - EXACT.posterior_scale * lattice.graph_cost).reshape(-1, RIVALS), axis=1).sum()


def gather(model, rows, options=EXACT):
    return planted.gather(Mmi(model, options), rows)


def moved(model, name, change):
    owner, _, field = name.rpartition(".")
    if owner:
        return replace(model, **{owner: moved(getattr(model, owner), field, change)})
    return replace(model, **{field: change(getattr(model, field))})


def shifting(name):
    return lambda model, step: moved(model, name, lambda value: value + step)


def reweighting(name, offsets):
    def change(weights, step):
        return normalised_segments((weights * np.exp(step)).ravel(), offsets).reshape(weights.shape)

    return lambda model, step: moved(model, name, lambda weights: change(weights, step))


def shared_gradients(model, stats):
    """Each parameter's gradient from the statistics, and how to move it."""
    if hasattr(model, "pairs"):
        vectors, slopes = gradients.pair_slopes(model.components, model.pairs, stats, EXACT)
    else:
        vectors, slopes = gradients.substate_slopes(model.components, model.substates, stats, EXACT)
    net = stats.numerator.counts - stats.denominator.counts
    precisions = model.components.times_precision(np.tile(np.eye(model.dim), (len(slopes.counts), 1, 1)))
    means = precisions @ slopes.means
    covariances = (precisions @ slopes.scatter @ precisions - slopes.counts[:, None, None] * precisions) / 2
    yield "loadings", means[:, :, :-1], shifting("loadings")
    if isinstance(model, Sgmm):
        logits = gradients.logit_slopes(model, stats)
        vectors = vectors + logits @ model.weight_loadings
        yield "weight loadings", logits.T @ model.substates.vectors, shifting("weight_loadings")
    else:
        yield "centres", means[:, :, -1], shifting("means" if isinstance(model, Mfa) else "biases")
    if isinstance(model, PldaBase):
        yield "channel", 2 * covariances @ model.channel, shifting("channel")
        yield "noise", np.diagonal(covariances, axis1=1, axis2=2), shifting("noise")
        by_state = np.add.reduceat(net, model.substates.group_offsets[:-1]) if hasattr(model, "substates") else net
        offsets = np.arange(len(model.weights) + 1) * net.shape[1]
        logits = weight_slopes(model.weights.ravel(), by_state.reshape(-1, model.weights.size).sum(axis=0), offsets)
        yield "weights", logits.reshape(model.weights.shape), reweighting("weights", offsets)
    else:
        yield (
            "covariances",
            covariances,
            lambda model, step: moved(model, "precisions", lambda p: np.linalg.inv(np.linalg.inv(p) + symmetric(step))),
        )
    if hasattr(model, "pairs"):
        yield "vectors", vectors, shifting("pairs.vectors")
    else:
        yield "vectors", vectors, shifting("substates.vectors")
        offsets, net_weights = model.substates.weight_offsets, gradients.net_of(stats, "weight_counts")
        logits = weight_slopes(model.substates.weights, net_weights, offsets)
        yield "substate weights", logits, reweighting("substates.weights", offsets)
    if isinstance(model, Mfa):
        logits = weight_slopes(model.weights, net[model.pairs.states, model.pairs.components], model.pairs.offsets)
        yield "weights", logits, reweighting("weights", model.pairs.offsets)


def bshmm_gradients(model, stats):
    counts, sums, cross = (gradients.net_of(stats, name) for name in ("counts", "sums", "cross"))
    precisions = np.linalg.inv([planted_bshmm.covariance(model, g) for g in range(len(counts))])
    yield "means", (precisions @ sums[:, :, None])[:, :, 0], shifting("means")
    yield "weights", weight_slopes(model.weights, counts, model.offsets), reweighting("weights", model.offsets)
    # P phi = F' alpha / sqrt(1 + alpha), and the gradient for phi is (P scatter P - n P) phi / alpha.
    owners, alphas = owners_of(model.bases.offsets), model.bases.precisions[:, None]
    pulls = cross / np.sqrt(1 + alphas) - counts[owners, None] * model.bases.vectors / alphas
    vectors = (precisions[owners] @ pulls[:, :, None])[:, :, 0]
    yield "basis", vectors, shifting("bases.vectors")
    yield "precisions", -(vectors * model.bases.vectors / alphas).sum(axis=1) / 2, shifting("bases.precisions")


@pytest.fixture(params=FAMILIES)
def problem(request):
    rng = np.random.default_rng(3)
    model = FAMILIES[request.param](rng)
    return model, sausage(model, rng)


def test_rows_and_objective_are_the_direct_ones(problem):
    model, rows = problem
    expected = direct_loglikes(model, rows.aligned.feats)[rows.frames, rows.pdfs]
    np.testing.assert_allclose(score_rows(model, rows).loglikes, expected, rtol=1e-4, atol=1e-3)
    assert gather(model, rows).loglike == pytest.approx(direct_objective(model, rows), abs=2e-3)


@pytest.mark.parametrize("cancel", [True, False])
def test_statistics_give_the_finite_difference_gradient(problem, cancel):
    (model, rows), rng, size = problem, np.random.default_rng(0), 1e-5
    stats = gather(model, rows, replace(EXACT, cancel=cancel))
    for name, gradient, move in (bshmm_gradients if isinstance(model, Bshmm) else shared_gradients)(model, stats):
        direction = gradient / gradient.std() + rng.normal(size=gradient.shape)
        above, below = (direct_objective(move(model, sign * size * direction), rows) for sign in (1, -1))
        assert SCALE * (gradient * direction).sum() == pytest.approx((above - below) / (2 * size), rel=5e-3), name


@pytest.mark.parametrize("update_precisions", [True, False])
def test_the_objective_rises(problem, update_precisions):
    (model, rows), options = problem, replace(EXACT, update_precisions=update_precisions)
    objectives, first = [direct_objective(model, rows)], model
    for _ in range(4):
        model = update_mmi(model, first, gather(model, rows, options), options)
        objectives.append(direct_objective(model, rows))
    assert (np.diff(objectives) > 0.003).all(), objectives


def test_no_evidence_moves_nothing(problem):
    model, rows = problem
    updated = update_mmi(model, model, Mmi(model, EXACT).new_statistics(), EXACT)
    feats = rows.aligned.feats
    np.testing.assert_allclose(direct_loglikes(updated, feats), direct_loglikes(model, feats), rtol=1e-5)


def test_a_step_that_would_lose_definiteness_is_shortened(problem):
    """Far-off frames in the denominator alone, and next to no smoothing."""
    (model, rows), options = problem, replace(EXACT, tau=1e-6, ebw_e=1.0)
    stats = gather(model, rows)
    far = replace(rows.aligned, feats=30 * rows.aligned.feats)
    model.accumulate(far, stats.denominator)
    updated = update_mmi(model, model, stats, options)
    if isinstance(model, Bshmm | PldaBase):
        old, new = ((each.bases if isinstance(model, Bshmm) else each).noise for each in (model, updated))
        assert (new >= 0.499 * old).all()
    else:
        ratios = np.linalg.eigvals(model.precisions @ np.linalg.inv(updated.precisions)).real
        assert ratios.min() == pytest.approx(0.5)
    assert np.isfinite(updated.score(rows.aligned.feats)).all()


def test_joined_utterances_give_the_sum_of_their_statistics():
    rng = np.random.default_rng(0)
    model = FAMILIES["sgmm"](rng)
    parts = [sausage(model, rng, frames) for frames in (2, 6, 4)]
    apart, joined = planted.gather(Mmi(model, EXACT), *parts), gather(model, Competitors.joined(parts))
    assert joined.loglike == pytest.approx(apart.loglike, abs=1e-4)
    np.testing.assert_allclose(joined.denominator.moments, apart.denominator.moments, atol=1e-3)


@pytest.mark.parametrize(("cancel", "drop_frames"), list(product([True, False], repeat=2)))
def test_cancelling_and_dropping_frames(cancel, drop_frames):
    rng = np.random.default_rng(0)
    model = FAMILIES["mfa"](rng)
    rows = sausage(model, rng)
    strings = rows.pdfs[rows.lattice.strings]
    strings[: RIVALS * SPAN] = 1  # the first slot's frames are aligned to pdf 0
    rows = Competitors.of_lattice(rows.aligned, replace(rows.lattice, strings=strings), np.arange(PDFS))
    stats = gather(model, rows, replace(EXACT, cancel=cancel, drop_frames=drop_frames, min_post=0.05))
    assert (stats.frames, stats.unmatched) == (140, SPAN)
    assert stats.numerator.frames == pytest.approx(stats.denominator.frames, abs=1e-3)
    kept = 140 - SPAN * drop_frames
    assert 10 < stats.numerator.frames < 0.7 * kept if cancel else stats.numerator.frames == kept
