import numpy as np
import pytest

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.best_path import best_path
from kaldi_subspace.hmm.forced_alignment import force_align
from kaldi_subspace.hmm.graph import SearchGraph
from kaldi_subspace.hmm.options import SearchOptions
from kaldi_subspace.hmm.search import BeamSearch
from kaldi_subspace.hmm.trellis import as_trellis
from kaldi_subspace.io.fst import read_fst, read_fst_archive
from kaldi_subspace.io.tables import read_table
from kaldi_subspace.steps.alignments import read_transitions
from tests.hmm.toy import graph_paths, lattice_paths, make_fst, phone_loop, random_fst, toy_transitions


def free_transitions():
    """Four one-state phones, under which the graph check lets any sequence of transition-ids pass."""
    return toy_transitions(4, 1)


def cost(path, scale=0.5):
    return path[2] + scale * path[3]


def labelled_costs(paths):
    return [(*path[:2], pytest.approx(path[2], abs=1e-4), pytest.approx(path[3], abs=1e-4)) for path in sorted(paths)]


def decode(fst, transitions, loglikes, **options):
    return BeamSearch(SearchGraph(fst, transitions), SearchOptions(**options)).decode([loglikes])


@pytest.mark.parametrize("seed", range(25))
def test_the_lattice_is_every_path_within_its_beam(seed):
    rng = np.random.default_rng(seed)
    fst, loglikes = random_fst(rng), rng.normal(0, 3, (4, 4)).astype(np.float32)
    paths = graph_paths(fst, free_transitions(), loglikes)
    whole = decode(fst, free_transitions(), loglikes, acwt=0.5, beam=1000, lattice_beam=1000)
    assert whole.reached_final
    assert sorted(lattice_paths(whole.lattice)) == labelled_costs(paths)

    pruned = decode(fst, free_transitions(), loglikes, acwt=0.5, beam=1000, lattice_beam=2).lattice
    limit = min(map(cost, paths)) + 2
    within = [path for path in lattice_paths(pruned) if cost(path) <= limit]
    assert sorted(within) == labelled_costs(path for path in paths if cost(path) <= limit)
    assert (pruned.source < pruned.target).all()
    assert as_trellis(pruned).num_states == pruned.num_states + 1
    if max(map(cost, paths)) > limit + 10:
        assert pruned.num_arcs < whole.lattice.num_arcs


def test_neither_blocks_nor_pruning_on_the_way_change_the_lattice():
    loglikes = np.random.default_rng(0).normal(0, 4, (3000, 8)).astype(np.float32)
    graph, options = SearchGraph(phone_loop(), toy_transitions()), SearchOptions(acwt=0.5, lattice_beam=3)
    expected = BeamSearch(graph, options).decode([loglikes]).lattice
    search = BeamSearch(graph, options, working_links=50)
    search.decode([loglikes[::-1]])  # nothing of one utterance stays for the next
    found = search.decode(np.split(loglikes, [1, 1, 700, 2999])).lattice
    for name in ("source", "target", "ilabel", "olabel", "graph_cost", "acoustic_cost", "final_graph_cost"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name))


def test_memory_follows_the_lattice_and_not_the_search():
    rng = np.random.default_rng(0)
    graph = SearchGraph(phone_loop(50), toy_transitions(50))
    search = BeamSearch(graph, SearchOptions(beam=100, lattice_beam=0), working_links=5000)
    lattice = search.decode(rng.normal(0, 40, (500, 100)).astype(np.float32) for _ in range(20)).lattice
    assert as_trellis(lattice).num_frames == 10_000
    assert len(search._links) < 4 * lattice.num_arcs < 10_000 * len(graph.arcs) / 40


def garden_path():
    """Word 1 leads by 5 for three frames. Word 2 then wins by 5."""
    arcs = [(0, word, 2 * word - 1, word, 0) for word in (1, 2)] + [(s, s, 2 * s - 1, 0, 0) for s in (1, 2)]
    arcs += [(0, 3, 5, 3, 0), (3, 3, 5, 0, 0)]
    loglikes = np.array([[0, -5, -1, 0], [0, 0, 0, 0], [0, 0, 0, 0], [-10, 0, -10, 0]], np.float32)
    return make_fst(arcs, {1: 0, 2: 0, 3: 0}), free_transitions(), loglikes


@pytest.mark.parametrize(
    ("options", "word"),
    [
        ({"beam": 6, "min_active": 0}, 2),
        ({"beam": 4, "min_active": 0}, 1),
        ({"beam": 4, "min_active": 3}, 2),
        ({"beam": 6, "min_active": 0, "max_active": 1}, 1),
    ],
)
def test_each_limit_of_the_search_acts(options, word):
    assert best_path(decode(*garden_path(), acwt=1, **options).lattice, 1).words.tolist() == [word]


def test_with_no_final_state_in_reach_the_best_partial_path_is_kept():
    loglikes = np.array([[0, 0, 9, 0, 0, 0, 0, 0]], np.float32)
    lattice, reached_final = decode(phone_loop(), toy_transitions(), loglikes)
    assert not reached_final
    assert best_path(lattice, 1).words.tolist() == [2]


def test_a_dead_end_keeps_the_frames_before_it():
    fst = make_fst([(0, 1, 2, 7, 0), (1, 2, 4, 0, 0)], {2: 0})
    lattice, reached_final = decode(fst, free_transitions(), np.zeros((5, 4), np.float32))
    assert not reached_final
    assert lattice_paths(lattice) == [((7,), (2, 4), 0, 0)]


def test_no_frames_give_the_empty_path():
    lattice, reached_final = decode(phone_loop(), toy_transitions(), np.zeros((0, 8), np.float32))
    assert reached_final
    assert lattice_paths(lattice) == [((), (), 0, 0)]


@pytest.mark.parametrize(
    ("loglikes", "cause"), [(np.zeros((3, 7)), r"\(3, 7\).* 8 pdfs"), (np.full((3, 8), np.nan), "NaN")]
)
def test_bad_loglikes_are_refused(loglikes, cause):
    with pytest.raises(InputError, match=cause):
        decode(phone_loop(), toy_transitions(), loglikes)


@pytest.mark.parametrize(
    ("fst", "transitions", "cause"),
    [
        (make_fst([(0, 1, 0, 0, 1), (1, 0, 0, 0, 1)], {0: 0}), toy_transitions(), "cycle that consumes no frame"),
        (phone_loop(5), toy_transitions(4), "transition-id 20, but the model has only 16"),
        (phone_loop(3), toy_transitions(2, 3), "transition-id .* after .*, which the model does not allow"),
        (make_fst([], {0: 0}, start=-1), toy_transitions(), "empty"),
    ],
)
def test_unusable_graphs_are_refused(fst, transitions, cause):
    with pytest.raises(InputError, match=f"HCLG: .*{cause}"):
        SearchGraph(fst, transitions, "HCLG")


def test_each_an4_graph_fits_only_its_own_model(an4):
    for graph, model in np.ndindex(3, 3):
        names = ("tri1", "tri3", "sgmm4")
        fst = read_fst(an4 / f"exp/{names[graph]}/graph/HCLG.fst")
        transitions = read_transitions(an4 / f"exp/{names[model]}/final.mdl")
        if graph == model:
            assert SearchGraph(fst, transitions).num_pdfs == transitions.num_pdfs
        else:
            with pytest.raises(InputError, match="another tree"):
                SearchGraph(fst, transitions)


def test_alignment_retries_with_the_wider_beam():
    fst, transitions, loglikes = garden_path()
    crowd = [(0, state, 1, 0, state / 100) for state in range(3, 30)] + [(s, s, 1, 0, 0) for s in range(3, 30)]
    fst = make_fst([(0, 2, 3, 2, 0), (2, 2, 3, 0, 0), *crowd], {2: 0})
    costs = np.arange(9, dtype=np.float32) / 8
    assert force_align(fst, transitions, loglikes, costs, 1, (2,)) is None
    path = force_align(fst, transitions, loglikes, costs, 1, (2, 20))
    assert (path.alignment.tolist(), path.graph_cost, path.acoustic_cost) == ([3] * 4, 1.5, 5)


def test_alignment_is_kaldis(an4, kaldi):
    scales = "--transition-scale=1.0 --acoustic-scale=0.1 --self-loop-scale=0.1"
    kaldi(
        "head -10 data/train/feats.scp | apply-cmvn --utt2spk=ark:data/train/utt2spk scp:data/train/cmvn.scp scp:- "
        "ark:- | splice-feats ark:- ark:- | transform-feats exp/tri3_ali/final.mat ark:- ark:feats.ark && "
        "gmm-compute-likes exp/tri3_ali/final.mdl ark:feats.ark ark:loglikes.ark && "
        f"gmm-align-compiled {scales} --beam=10 --retry-beam=40 exp/tri3_ali/final.mdl "
        "'ark:gunzip -c exp/tri3_ali/fsts.1.gz|' ark:feats.ark ark:ali.ark"
    )
    transitions = read_transitions(an4 / "exp/tri3_ali/final.mdl")
    graphs, expected = dict(read_fst_archive(an4 / "exp/tri3_ali/fsts.1.gz")), dict(read_table("ark:ali.ark"))
    same = [
        force_align(graphs[utt], transitions, loglikes, transitions.scaled_costs()).alignment == expected[utt]
        for utt, loglikes in read_table("ark:loglikes.ark")
    ]
    assert len(same) == 10
    assert np.concatenate(same).mean() > 0.999
