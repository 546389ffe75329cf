"""Our alignments and soft targets on a cut set, as arrays that lhotse cuts, pads and batches with the features."""

import logging
import shutil
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.atomic import atomic_write
from kaldi_subspace.io.npy import write_npy
from kaldi_subspace.io.posterior import Posterior
from kaldi_subspace.io.symbols import read_symbols
from kaldi_subspace.io.tables import open_table, read_table
from kaldi_subspace.steps.alignments import AlignmentDir
from kaldi_subspace.steps.manifests.files import frames_of, lhotse, read_cuts, speaker_of, write_manifest
from kaldi_subspace.steps.manifests.options import LabelOptions
from kaldi_subspace.steps.preparation.files import claimed

log = logging.getLogger(__name__)

NO_LABEL = -1
_MAX_MISMATCH = 3  # frames by which Kaldi's count, with its edges snipped, may differ from lhotse's


def label_cuts(cuts_path: Path, out_dir: Path, options: LabelOptions) -> None:
    if not options.ali_dir and not options.targets:
        raise InputError("give --ali-dir, --targets or both")
    if cuts_path.resolve().parent == out_dir.resolve():
        raise InputError(f"{out_dir}: holds the input; give the labelled cuts a directory of their own")
    cuts = read_cuts(cuts_path)
    with ExitStack() as stack:
        sources: list[_Labels] = [_Alignments(options.ali_dir)] if options.ali_dir else []
        sources += [_Targets(options.targets, stack)] if options.targets else []
        for source in sources:
            source.check_coverage(cuts, options.max_skipped)
        stack.enter_context(claimed(out_dir, "label-cuts"))
        (out_dir / "cuts.jsonl.gz").unlink(missing_ok=True)
        shutil.rmtree(out_dir / "arrays", ignore_errors=True)
        for number, cut in enumerate(cuts):
            shift = cut.frame_shift or options.frame_shift / 1000
            custom = dict(cut.custom or {})
            for source in sources:
                for name, array in source.arrays(cut, shift).items():
                    stored = _store(out_dir / f"arrays/{number // 1000}", f"{number}.{name}.npy", array)
                    custom[name] = lhotse.array.TemporalArray(stored, 0, shift, cut.start)
                cut.supervisions = [source.described(own, cut.start, shift) for own in cut.supervisions]
            cut.custom = custom
        write_manifest(out_dir / "cuts.jsonl.gz", cuts)
    log.info("%s: labelled %d cuts", out_dir / "cuts.jsonl.gz", len(cuts))


def _store(directory: Path, name: str, array: np.ndarray) -> Any:
    directory.mkdir(parents=True, exist_ok=True)
    with atomic_write(directory / name) as stream:
        write_npy(stream, array)
    return lhotse.array.Array("numpy_files", str(directory.absolute()), name, list(array.shape))


class _Labels(ABC):
    """A table by utterance. A subclass turns one of its values into named arrays with a row for each frame."""

    def __init__(self, name: object, table: Mapping[str, Any], blanks: dict[str, np.ndarray]) -> None:
        self._name, self._table, self._blanks = name, table, blanks  # a blank is the row of a frame with no label

    @abstractmethod
    def _rows(self, value: Any) -> dict[str, np.ndarray]: ...

    def described(self, supervision: Any, cut_start: float, shift: float) -> Any:
        return supervision

    def _key(self, supervision: Any) -> str | None:
        """`lhotse-to-data` may have put the speaker in front."""
        keys = supervision.id, f"{speaker_of(supervision)}-{supervision.id}"
        return next((key for key in keys if key in self._table), None)

    def check_coverage(self, cuts: list[Any], max_skipped: float) -> None:
        supervisions = [own for cut in cuts for own in cut.supervisions]
        if not supervisions:
            raise InputError(f"{self._name}: its labels go by supervision, and the cuts have none")
        if missing := [own.id for own in supervisions if self._key(own) is None]:
            cause = f"{self._name}: lacks {len(missing)} of the {len(supervisions)} supervisions, such as {missing[0]}"
            if len(missing) > max_skipped * len(supervisions):
                raise InputError(f"{cause}; --max-skipped is {max_skipped}")
            log.warning("%s; their frames get the id %d", cause, NO_LABEL)

    def arrays(self, cut: Any, shift: float) -> dict[str, np.ndarray]:
        count = lhotse.utils.compute_num_frames(cut.duration, shift, cut.sampling_rate)
        arrays = {name: np.repeat(blank[None], count, axis=0) for name, blank in self._blanks.items()}
        taken = np.zeros(count, bool)
        for own in cut.supervisions:
            if (key := self._key(own)) is None:
                continue
            frames, value = frames_of(own, shift), self._table[key]
            length = len(taken[frames])
            if not len(value) or abs(len(value) - length) > _MAX_MISMATCH:
                raise InputError(f"{self._name}: {key}: has {len(value)} frames, but {length} in the cut {cut.id}")
            if taken[frames].any():
                raise InputError(
                    f"{cut.id}: {own.id} overlaps another supervision, and a frame has one label; "
                    "use trim_to_supervisions(keep_overlapping=False)"
                )
            taken[frames] = True
            for name, rows in self._rows(value).items():
                arrays[name][frames] = rows[np.minimum(np.arange(length), len(rows) - 1)]
        return arrays


class _Alignments(_Labels):
    def __init__(self, ali_dir: Path) -> None:
        directory = AlignmentDir(ali_dir)
        super().__init__(ali_dir, dict(directory.transition_ids()), {"pdf_ids": np.array(NO_LABEL, np.int32)})
        self._transitions = directory.transitions
        symbols = read_symbols(ali_dir / "phones.txt") if (ali_dir / "phones.txt").exists() else {}
        self._phones = {number: phone for phone, number in symbols.items()}

    def _rows(self, value: np.ndarray) -> dict[str, np.ndarray]:
        return {"pdf_ids": self._transitions.pdf_of[value]}

    def described(self, supervision: Any, cut_start: float, shift: float) -> Any:
        """With its phones, whose times count from the start of the recording, as lhotse's alignments do."""
        if (key := self._key(supervision)) is None:
            return supervision
        items, start = [], cut_start + supervision.start
        for phone, frames in self._transitions.split_to_phones(self._table[key]):
            symbol = self._phones.get(phone, str(phone))
            items.append(lhotse.supervision.AlignmentItem(symbol, round(start, 7), round(frames * shift, 7)))
            start += frames * shift
        return replace(supervision, alignment=(supervision.alignment or {}) | {"phone": items})


class _Targets(_Labels):
    """Every frame has as many places as the fullest frame of all, so that cuts can be batched."""

    def __init__(self, targets: str, stack: ExitStack) -> None:
        table = Path(targets) / "targets.scp" if Path(targets).is_dir() else targets
        widths = (np.diff(posterior.offsets).max(initial=1) for _, posterior in read_table(table, "posterior"))
        width = max(widths, default=1)
        blanks = {"target_ids": np.full(width, NO_LABEL, np.int32), "target_weights": np.zeros(width, np.float32)}
        super().__init__(table, stack.enter_context(open_table(table, "posterior")), blanks)

    def _rows(self, value: Posterior) -> dict[str, np.ndarray]:
        rows = {name: np.tile(blank, (len(value), 1)) for name, blank in self._blanks.items()}
        filled = np.arange(rows["target_ids"].shape[1]) < np.diff(value.offsets)[:, None]
        rows["target_ids"][filled], rows["target_weights"][filled] = value.ids, value.weights
        return rows
