"""The graph for denominator lattices: HCLG with a unigram of the training transcripts."""

import math
from collections import Counter
from collections.abc import Collection
from pathlib import Path

import kaldifst

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.monophones import decoding_graph
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.text import read_lines, write_lines
from kaldi_subspace.io.tree import read_tree
from kaldi_subspace.steps.aligning.lang import numbered_transcripts, read_lexicon_fst, read_numbers
from kaldi_subspace.steps.alignments import read_transitions
from kaldi_subspace.steps.kaldi_tools import first_missing, run_tools, workshop
from kaldi_subspace.steps.model_files import copy_file
from kaldi_subspace.steps.preparation.fst_files import write_fst
from kaldi_subspace.steps.running.work_dir import fingerprint

# The operations and scales of utils/mkgraph.sh.
_KALDI_COMMANDS = (
    "fsttablecompose L.fst G.fst | fstdeterminizestar --use-log=true | fstminimizeencoded | fstpushspecial > LG.fst",
    "fstcomposecontext --context-size={tree.width} --central-position={tree.centre} --read-disambig-syms=disambig.int "
    "ilabels LG.fst | fstarcsort --sort_type=ilabel > CLG.fst",
    "make-h-transducer --disambig-syms-out=marks.int --transition-scale=1.0 ilabels tree final.mdl > H.fst",
    "fsttablecompose H.fst CLG.fst | fstdeterminizestar --use-log=true | fstrmsymbols marks.int | fstrmepslocal "
    "| fstminimizeencoded > loopless.fst",
    "add-self-loops --self-loop-scale=0.1 --reorder=true final.mdl loopless.fst "
    "| fstconvert --fst_type=const > HCLG.fst",
)
_PROGRAMS = [part.split()[0] for command in _KALDI_COMMANDS for part in command.split("|")]


def unigram_grammar(sentences: Collection[list[int]]) -> kaldifst.StdVectorFst:
    """One state, with a loop for each word that occurs. The end of a sentence counts as a word."""
    counts = Counter(word for words in sentences for word in words)
    total = counts.total() + len(sentences)
    loops = [f"0 0 {word} {word} {math.log(total / count)}" for word, count in sorted(counts.items())]
    grammar = kaldifst.compile("\n".join([*loops, f"0 {math.log(total / len(sentences))}"]))
    kaldifst.arcsort(grammar, "ilabel")
    return grammar


def make_unigram_graph(data: DataDir, lang: Path, model_dir: Path, graph_dir: Path, log_path: Path) -> None:
    """With Kaldi's tools, which only a monophone tree can do without. A graph of the same inputs is kept."""
    inputs = {"L.fst": lang / "L_disambig.fst", "disambig.int": lang / "phones/disambig.int"}
    inputs |= {name: model_dir / name for name in ("tree", "final.mdl")}
    sentences = list(numbered_transcripts(data, lang).values())
    identity = fingerprint(sentences, [*inputs.values(), lang / "words.txt"])
    graph, record = graph_dir / "HCLG.fst", graph_dir / ".inputs"
    if graph.exists() and record.exists() and list(read_lines(record)) == [identity]:
        return
    tree, missing = read_tree(inputs["tree"]), first_missing(_PROGRAMS)
    if missing and tree.width > 1:
        raise InputError(
            f"{inputs['tree']}: the graph of a context-dependent tree needs Kaldi, and {missing} is not on PATH; "
            "source the recipe's path.sh, or give --graph-dir"
        )
    transitions, grammar = read_transitions(inputs["final.mdl"]), unigram_grammar(sentences)
    (graph_dir / "phones").mkdir(parents=True, exist_ok=True)
    record.unlink(missing_ok=True)
    if missing:
        lexicon, marks = read_lexicon_fst(inputs["L.fst"]), read_numbers(inputs["disambig.int"])
        write_fst(graph, kaldifst.StdConstFst(decoding_graph(transitions, lexicon, grammar, marks)))
    else:
        with workshop(log_path.parent, inputs) as directory:
            write_fst(directory / "G.fst", grammar)
            run_tools([command.format(tree=tree) for command in _KALDI_COMMANDS], directory, log_path)
            copy_file(directory / "HCLG.fst", graph)
    write_fst(graph_dir / "G.fst", grammar)
    for name in ("words.txt", "phones.txt", "phones/silence.csl"):
        if (lang / name).exists():
            copy_file(lang / name, graph_dir / name)
    write_lines(graph_dir / "num_pdfs", [str(transitions.num_pdfs)])
    write_lines(record, [identity])
