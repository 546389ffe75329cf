import itertools

import numpy as np
import pytest

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.tables import read_table
from kaldi_subspace.io.tokens import write_tokens
from kaldi_subspace.steps.alignments import read_transitions
from tests.hmm.toy import toy_transitions

CHAIN = """<TransitionModel> <Topology> <TopologyEntry> <ForPhones> 1 3 </ForPhones>
<State> 0 <ForwardPdfClass> 0 <SelfLoopPdfClass> 1 <Transition> 0 0.5 <Transition> 1 0.5 </State> <State> 1 </State>
</TopologyEntry> </Topology> <Tuples> 2 1 0 0 1 3 0 2 3 </Tuples>
<LogProbs> [ 0 -0.5 -1 -0.25 -1.5 ] </LogProbs> </TransitionModel>
"""


def written(model, path, binary):
    with write_tokens(path, binary) as writer:
        model.write(writer)
    return path.read_bytes() if binary else path.read_bytes().replace(b".0 ", b" ")  # Kaldi prints 0 for 0.0


def from_text(text, tmp_path):
    (tmp_path / "text.mdl").write_text(text)
    return read_transitions(tmp_path / "text.mdl")


def test_kaldis_model_is_written_back_as_it_was(golden, tmp_path):
    binary, text = (golden / f"models/tri3.transitions.{suffix}" for suffix in ("mdl", "txt"))
    assert written(read_transitions(binary), tmp_path / "binary", True) == binary.read_bytes()
    assert written(read_transitions(text), tmp_path / "text", False) == text.read_bytes()
    assert read_transitions(text).same_structure(read_transitions(binary))


def test_pdfs_and_phones_are_kaldis(golden, an4):
    model = read_transitions(an4 / "exp/tri3_ali/final.mdl")
    ids, pdfs, phones = (dict(read_table(golden / f"tables/ali{name}.txt")) for name in ("", ".pdf", ".phones"))
    assert ids
    for utterance, alignment in ids.items():
        assert model.check_alignment(alignment) is None
        np.testing.assert_array_equal(model.pdf_of[alignment], pdfs[utterance])
        np.testing.assert_array_equal(model.split_to_phones(alignment), phones[utterance])


@pytest.mark.parametrize("binary", [True, False])
def test_a_chain_model_has_pdfs_for_its_self_loops(tmp_path, binary):
    written(from_text(CHAIN, tmp_path), tmp_path / "copy", binary)
    model = read_transitions(tmp_path / "copy")
    assert (model.num_pdfs, model.num_transition_ids, model.phones) == (4, 4, [1, 3])
    assert model.pdf_of[1:].tolist() == [1, 0, 3, 2]
    assert model.log_probs.tolist() == [0, -0.5, -1, -0.25, -1.5]


@pytest.mark.parametrize("binary", [True, False])
def test_a_chain_model_is_written_as_kaldi_writes_it(kaldi, tmp_path, binary):
    ours = written(from_text(CHAIN, tmp_path), tmp_path / "ours", binary)
    assert ours == kaldi(f"copy-transition-model --binary={str(binary).lower()} {tmp_path}/text.mdl -")


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("2 1 0 0 1 3", "2 1 0 0 1 2", "state 0 of phone 2"),
        ("<Transition> 1 0.5", "<Transition> 2 0.5", "a state that does not exist"),
        (" -1.5 ]", " ]", "4 transition-ids but 3 probabilities"),
        ("1 3 </For", "1 1 </For", "phone 1 appears twice"),
        ("2 3 </Tuples>", "2 -3 </Tuples>", "negative pdf"),
        ("</TransitionModel>", "", "cut short"),
    ],
)
def test_a_damaged_model_is_refused(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=f"text.mdl: .*{cause}"):
        from_text(CHAIN.replace(old, new), tmp_path)


def test_structure_ignores_only_the_probabilities():
    model = toy_transitions(2, 3)
    assert model.same_structure(TransitionModel(model.topology, model.tuples, model.log_probs * 2))
    assert not model.same_structure(TransitionModel(model.topology, model.tuples * (1, 1, 0, 0)))
    assert not model.same_structure(toy_transitions(3, 2))


@pytest.mark.parametrize("alignment", [[2, 1, 4, 3, 3, 2, 4, 6, 8, 7], [1, 2, 3, 3, 4, 2, 4, 6, 7, 8]])
def test_phones_split_with_self_loops_after_or_before(alignment):
    assert toy_transitions().split_to_phones(alignment) == [(1, 5), (1, 2), (2, 3)]


def test_exactly_the_alignments_that_the_hmms_can_make_are_legal():
    model, legal = toy_transitions(2, 2), set()
    for pdfs in ([0, 1], [2, 3], [0, 1, 0, 1], [0, 1, 2, 3], [2, 3, 0, 1], [2, 3, 2, 3]):
        for loops, direction in itertools.product(itertools.product(range(3), repeat=len(pdfs)), (1, -1)):
            states = [([2 * pdf + 2] + [2 * pdf + 1] * n)[::direction] for pdf, n in zip(pdfs, loops, strict=True)]
            legal.add(tuple(itertools.chain(*states)))
    passed = {ids for ids in itertools.product(range(1, 9), repeat=4) if model.check_alignment(ids) is None}
    assert passed == {ids for ids in legal if len(ids) == 4}
    assert "transition-id 9" in model.check_alignment([2, 9])
    assert "transition-id 0" in model.check_alignment([0, 2])


def test_scaled_costs():
    np.testing.assert_allclose(toy_transitions(1, 1).scaled_costs(1, 0.1), -0.1 * np.log([1, 0.75, 0.25]), rtol=1e-6)


def test_pdf_classes_are_the_states_of_phones():
    topology = toy_transitions(2).topology
    tuples = [(1, 0, 0, 0), (1, 0, 3, 3), (1, 1, 1, 1), (2, 0, 2, 2), (2, 1, 4, 4), (2, 1, 5, 5)]
    assert TransitionModel(topology, tuples).pdf_classes().tolist() == [0, 1, 2, 0, 3, 3]
