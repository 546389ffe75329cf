"""Where each utterance's training graph comes from: its transcript, a stored archive, or an earlier alignment."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Self, TypeVar

from kaldi_subspace.errors import InputError
from kaldi_subspace.hmm.monophones import hmm_transducer, training_graph
from kaldi_subspace.hmm.phone_graphs import PhoneGraphs
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.fst import Fst, encode_fst, read_fst_archive
from kaldi_subspace.io.streams import open_output
from kaldi_subspace.io.text import encode, write_lines
from kaldi_subspace.io.tree import read_tree
from kaldi_subspace.steps.aligning.lang import numbered_transcripts, read_lexicon_fst
from kaldi_subspace.steps.alignments import AlignmentDir, read_transitions
from kaldi_subspace.steps.archives import job_archives
from kaldi_subspace.steps.kaldi_tools import first_missing, run_tools, workshop
from kaldi_subspace.steps.preparation.fst_files import write_fst_archive
from kaldi_subspace.steps.training.corpus import check_phones

_PROGRAM = "compile-train-graphs"

Value = TypeVar("Value")


@dataclass(frozen=True)
class TrainingGraphs:
    source: str  # "kaldi" or "monophones", which compile; "stored"; or "phones"
    lang: Path
    model_dir: Path
    previous_dir: Path
    transcripts: dict[str, list[int]]  # as far as the source needs them

    @classmethod
    def choose(cls, data: DataDir, lang: Path, model_dir: Path, previous_dir: Path, wanted: str = "auto") -> Self:
        """Compiling comes first, since only it follows the lexicon and the transcripts as they are now."""
        tree, transitions = read_tree(model_dir / "tree"), read_transitions(model_dir / "final.mdl")
        if tree.num_pdfs != transitions.num_pdfs:
            raise InputError(
                f"{model_dir / 'tree'}: has {tree.num_pdfs} pdfs, but final.mdl has {transitions.num_pdfs}"
            )
        text, has_kaldi = [data.path / "text", lang / "words.txt"], not first_missing([_PROGRAM])
        obstacles = {
            "compile": _absent(*text, lang / "L.fst")
            or (None if has_kaldi or tree.width == 1 else f"{_PROGRAM} is not on PATH (source the recipe's path.sh)"),
            "stored": _absent(previous_dir / "fsts.1.gz") or _other_tree(previous_dir, model_dir),
            "phones": _absent(previous_dir / "ali.1.gz"),
        }
        allowed = list(obstacles) if wanted == "auto" else [wanted]
        if (source := next((name for name in allowed if not obstacles[name]), None)) is None:
            causes = "; ".join(f"--graphs {name}: {obstacles[name]}" for name in allowed)
            raise InputError(f"{data.path}: there is nothing to align it to; {causes}")
        if source == "compile":
            source = "kaldi" if has_kaldi else "monophones"
        elif source == "phones":
            check_phones(lang, previous_dir, AlignmentDir(previous_dir).transitions)
        transcripts = {} if source == "phones" or _absent(*text) else numbered_transcripts(data, lang)
        return cls(source, lang, model_dir, previous_dir, transcripts)

    def __str__(self) -> str:
        if self.source == "phones":
            return f"within the phone sequences of {self.previous_dir}/ali.JOB.gz, whose pronunciations and pauses stay"
        if self.source == "stored":
            return f"to the graphs in {self.previous_dir}/fsts.JOB.gz"
        return f"to graphs compiled from {self.lang}" + f" by {_PROGRAM}" * (self.source == "kaldi")

    def input_files(self) -> list[Path]:
        stem = {"stored": "fsts", "phones": "ali"}.get(self.source)
        return [self.model_dir / "tree", *(job_archives(self.previous_dir, stem) if stem else [self.lang / "L.fst"])]

    def write(self, utts: list[str], archive: Path, log_path: Path) -> dict[str, str]:
        """The graphs of `utts`, in that order. Returns those that have none, each with the cause."""
        failed: dict[str, str] = {}
        if self.source in ("kaldi", "monophones"):
            failed = {utt: "it has no transcript" for utt in utts if utt not in self.transcripts}
            self._compile({utt: self.transcripts[utt] for utt in utts if utt not in failed}, archive, log_path)
        else:
            _write_archive(archive, (self._stored if self.source == "stored" else self._of_phones)(utts, failed))
        return failed

    def _compile(self, transcripts: dict[str, list[int]], archive: Path, log_path: Path) -> None:
        if not transcripts:
            _write_archive(archive, [])
        elif self.source == "monophones":
            hmms = hmm_transducer(read_transitions(self.model_dir / "final.mdl"))
            lexicon = read_lexicon_fst(self.lang / "L.fst")
            write_fst_archive(
                archive, ((utt, training_graph(hmms, lexicon, text)) for utt, text in transcripts.items())
            )
        else:
            inputs = {name: self.model_dir / name for name in ("tree", "final.mdl")}
            inputs |= {"L.fst": self.lang / "L.fst", "disambig.int": self.lang / "phones/disambig.int"}
            with workshop(archive.parent, inputs) as directory:
                write_lines(directory / "text", [" ".join([utt, *map(str, text)]) for utt, text in transcripts.items()])
                command = f"{_PROGRAM} --read-disambig-syms=disambig.int tree final.mdl L.fst ark:text ark:-"
                run_tools([f"{command} | gzip -1 > fsts.gz"], directory, log_path)
                (directory / "fsts.gz").replace(archive)

    def _stored(self, utts: list[str], failed: dict[str, str]) -> Iterator[tuple[str, Fst]]:
        entries = chain.from_iterable(map(read_fst_archive, job_archives(self.previous_dir, "fsts")))
        for utt, fst in _in_order(utts, entries):
            if fst is None:
                failed[utt] = f"it has no graph in {self.previous_dir}"
            elif utt in self.transcripts and {0, *fst.olabel.tolist()} != {0, *self.transcripts[utt]}:
                failed[utt] = f"its graph in {self.previous_dir} has other words than its transcript"
            else:
                yield utt, fst

    def _of_phones(self, utts: list[str], failed: dict[str, str]) -> Iterator[tuple[str, Fst]]:
        previous, tree = AlignmentDir(self.previous_dir), self.model_dir / "tree"
        graphs = PhoneGraphs(read_tree(tree), read_transitions(self.model_dir / "final.mdl"))
        for utt, alignment in _in_order(utts, previous.transition_ids()):
            if alignment is None or not len(alignment):
                failed[utt] = f"it has no alignment in {self.previous_dir} to take its phones from"
                continue
            try:
                yield utt, graphs.graph([phone for phone, _ in previous.transitions.split_to_phones(alignment)])
            except InputError as error:
                raise InputError(f"{tree}: {utt}: {error}") from None


def _absent(*paths: Path) -> str | None:
    return next((f"there is no {path}" for path in paths if not path.exists()), None)


def _other_tree(previous_dir: Path, model_dir: Path) -> str | None:
    if (previous_dir / "final.mdl").exists():
        theirs, ours = (read_transitions(directory / "final.mdl") for directory in (previous_dir, model_dir))
        if not theirs.same_structure(ours):
            return f"{previous_dir} has another tree ({theirs.num_pdfs} pdfs) than {model_dir} ({ours.num_pdfs})"
    return None


def _in_order(keys: list[str], entries: Iterator[tuple[str, Value]]) -> Iterator[tuple[str, Value | None]]:
    """Each key with its value, or None. Only entries that come before their turn are held."""
    wanted, held = set(keys), {}
    for key in keys:
        while key not in held and (entry := next(entries, None)):
            if entry[0] in wanted:
                held[entry[0]] = entry[1]
        yield key, held.pop(key, None)


def _write_archive(path: Path, graphs: Iterable[tuple[str, Fst]]) -> None:
    with open_output(path) as output:
        for utt, fst in graphs:
            output.write(encode(utt) + b" " + encode_fst(fst))
