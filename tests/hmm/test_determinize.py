import numpy as np
import pytest

from kaldi_subspace.hmm.best_path import best_path
from kaldi_subspace.hmm.determinize import determinize
from kaldi_subspace.hmm.graph import SearchGraph
from kaldi_subspace.hmm.options import SearchOptions
from kaldi_subspace.hmm.search import BeamSearch
from kaldi_subspace.io.tables import read_table, write_table
from tests.hmm.toy import lattice_paths, make_lattice, phone_loop, random_lattice, toy_transitions


def best_of_each(paths, scale):
    return {path[0]: path for path in sorted(paths, key=lambda path: -(path[2] + scale * path[3]))}


def is_deterministic(lattice):
    return lattice.word.all() and len(set(zip(lattice.source, lattice.word, strict=True))) == lattice.num_arcs


def searched(loglikes, lattice_beam=6):
    search = BeamSearch(SearchGraph(phone_loop(), toy_transitions()), SearchOptions(1, 20, lattice_beam))
    return search.decode([loglikes.astype(np.float32)]).lattice


@pytest.mark.parametrize("beam", [0, 2, np.inf])
@pytest.mark.parametrize("seed", range(20))
def test_each_word_sequence_in_the_beam_keeps_its_best_path_alone(seed, beam):
    lattice = random_lattice(np.random.default_rng(seed), num_frames=6)
    expected = best_of_each(lattice_paths(lattice), 0.5)
    trellis, reached = determinize(lattice, 0.5, beam)
    assert reached == beam
    assert is_deterministic(trellis.to_lattice())
    found = lattice_paths(trellis.to_lattice())
    totals = {words: path[2] + 0.5 * path[3] for words, path in expected.items()}
    within = {words for words in totals if totals[words] <= min(totals.values()) + beam}
    assert {path[0] for path in found} >= within
    for words, ids, *costs in found:
        allowed = [expected[words]] if words in within else lattice_paths(lattice)
        assert any(path[:2] == (words, ids) and costs == pytest.approx(path[2:], abs=5e-3) for path in allowed)
    assert beam > 0 or len(found) == 1


def test_paths_that_meet_again_share_their_states():
    """Sixty independent choices between two words are 2^60 paths."""
    arcs = [(frame, frame + 1, word, word, 0.1 * word, frame) for frame in range(60) for word in (1, 2)]
    output = determinize(make_lattice(arcs, {60: 0}), 1, 100).trellis.to_lattice()
    assert (output.num_states, output.num_arcs) == (61, 120)


def test_too_little_memory_narrows_the_beam_and_keeps_the_best_path():
    lattice = searched(np.random.default_rng(0).normal(size=(200, 8)))
    trellis, reached = determinize(lattice, 1, 6, max_bytes=300_000)
    assert 0 < reached < 6
    assert is_deterministic(trellis.to_lattice())
    assert len(trellis.source) > 2 * len(best_path(trellis, 1).words)
    np.testing.assert_array_equal(best_path(trellis, 1).alignment, best_path(lattice, 1).alignment)


def test_a_flat_model_whose_paths_all_tie_still_gives_a_lattice():
    lattice = searched(np.zeros((300, 8)), lattice_beam=50)
    trellis, _ = determinize(lattice, 1, 50, max_bytes=1000)
    assert trellis.num_frames == 300
    assert best_path(trellis, 1).graph_cost == pytest.approx(best_path(lattice, 1).graph_cost, abs=1e-3)


def test_an_empty_lattice_stays_empty():
    assert determinize(make_lattice([(0, 1, 1, 1, 0, 0)], {}), 1, 5).trellis.to_lattice().start == -1


def test_kaldis_state_level_lattices_come_back_to_its_compact_ones(golden):
    compact = dict(read_table(golden / "lattices/compact.ark", "lattice"))
    for utterance, lattice in read_table(golden / "lattices/state-level.ark", "lattice"):
        found = sorted(lattice_paths(determinize(lattice, 0.1, 1000).trellis.to_lattice()))
        expected = sorted(lattice_paths(compact[utterance]))
        assert [path[:2] for path in found] == [path[:2] for path in expected]
        np.testing.assert_allclose([path[2:] for path in found], [path[2:] for path in expected], rtol=1e-5)


def test_the_same_paths_as_kaldis_determinisation(kaldi, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    lattices = {f"u{seed}": searched(np.random.default_rng(seed).normal(0, 2, (16, 8)), 4) for seed in range(5)}
    with write_table("ark:raw.ark", "lattice") as writer:
        for key, lattice in lattices.items():
            writer[key] = lattice
    kaldi("lattice-determinize-pruned --acoustic-scale=1 --beam=4 ark:raw.ark ark:det.ark")
    for key, theirs in read_table("ark:det.ark", "lattice"):
        limit = sum(best_path(theirs, 1)[2:]) + 3.99
        ours = determinize(lattices.pop(key), 1, 4).trellis.to_lattice()
        found, expected = ({p[:2] for p in lattice_paths(lat) if sum(p[2:]) < limit} for lat in (ours, theirs))
        assert found == expected
        assert len(found) > 5
    assert not lattices
