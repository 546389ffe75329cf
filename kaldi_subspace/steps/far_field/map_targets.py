"""Close-talk targets under the distant ids, for trainers that take no map."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from kaldi_subspace.io.atomic import check_not_an_input, scratch_file
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.objects import write_object
from kaldi_subspace.io.tables import read_entries
from kaldi_subspace.io.text import read_keyed_lines
from kaldi_subspace.io.tokens import write_tokens
from kaldi_subspace.steps.alignments import AlignmentDir
from kaldi_subspace.steps.far_field.twins import Twins
from kaldi_subspace.steps.model_files import copy_file
from kaldi_subspace.steps.networks.examples import Examples
from kaldi_subspace.steps.networks.options import TargetChoice
from kaldi_subspace.steps.preparation.files import claimed, scp_name, write_archive, write_sorted, write_speakers
from kaldi_subspace.steps.targets.directory import covered_utterances, open_targets, read_pdf_model

log = logging.getLogger(__name__)


def map_targets(data_dir: Path, ali_dir: Path, targets_dir: Path, options: TargetChoice) -> None:
    """Leaves a targets directory, and in its `data` the distant utterances that have targets, cut to fit them."""
    data, transitions = DataDir(data_dir), read_pdf_model(ali_dir)
    twins, out_data = Twins(data, options), targets_dir / "data"
    for output in (targets_dir, out_data):
        check_not_an_input(output, [data_dir, ali_dir, Path(options.targets) if options.targets else None])
    name, targets = open_targets(AlignmentDir(ali_dir), options.targets)
    with claimed(targets_dir, "map-targets"), scratch_file(targets_dir) as scratch:
        examples = Examples(scratch, transitions.num_pdfs, name)
        examples.add_targets(targets)
        lack = f"{name}: no targets{twins.hint}"
        utts = covered_utterances(data, lambda utt: examples.has_targets(twins[utt]), lack, options.max_skipped)
        too_long = []
        for utt, feats in read_entries(((utt, data.feats[utt]) for utt in utts), "matrix", str(data_dir / "feats.scp")):
            examples.add_features(utt, feats, twins)
            if examples.lengths[utt] < len(feats):
                too_long.append(utt)

        (targets_dir / "targets.scp").unlink(missing_ok=True)  # it comes back last
        out_data.mkdir(exist_ok=True)
        cut = _write(out_data / "cut.ark", ((utt, examples.load(utt)[0]) for utt in too_long), "matrix")
        _write_data(data, out_data, {utt: data.feats[utt] for utt in utts} | cut)
        entries = _write(targets_dir / "targets.ark", ((utt, examples.load(utt)[1]) for utt in utts), "posterior")
        with write_tokens(targets_dir / "final.mdl") as writer:
            transitions.write(writer)
        copy_file(ali_dir / "tree", targets_dir / "tree")
        write_object(targets_dir / "counts", examples.statistics(utts)[2] + 0.5, binary=False)
        write_sorted(targets_dir / "targets.scp", entries)
    log.info(f"{targets_dir}: targets for {len(utts)} utterances, of which {examples.num_cut} were cut to fit")


def _write(path: Path, entries: Iterator[tuple[str, np.ndarray]], kind: str) -> dict[str, str]:
    return {utt: f"{scp_name(path)}:{offset}" for utt, offset in write_archive(path, entries, kind).items()}


def _write_data(data: DataDir, directory: Path, feats: dict[str, str]) -> None:
    utt2spk = {utt: data.utt2spk[utt] for utt in feats}
    write_speakers(directory, utt2spk)
    for name, keys in (("text", feats), ("cmvn.scp", set(utt2spk.values()))):
        (directory / name).unlink(missing_ok=True)
        if (data.path / name).exists():
            lines = read_keyed_lines(data.path / name)
            write_sorted(directory / name, {key: lines[key] for key in keys if key in lines})
    write_sorted(directory / "feats.scp", feats)
