"""A data directory's features after a pipeline, one utterance at a time."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from pathlib import Path

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features import transforms
from kaldi_subspace.features.pipeline import FeaturePipeline, transform_files, transforms_in
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.tables import read_entries, read_table


class FeatureSource:
    """Holds each speaker's CMVN statistics and transform. The features themselves stream."""

    def __init__(self, data: DataDir, pipeline: FeaturePipeline, transform_dir: Path | str | None = None) -> None:
        self.data = data
        self.pipeline = pipeline
        self.transform_dir = None if transform_dir is None else Path(transform_dir)
        self._scp = str(data.path / "feats.scp")

    @cached_property
    def input_dim(self) -> int:
        for _, feats in read_entries(self.data.feats.items(), "matrix", self._scp):
            if len(feats):
                return feats.shape[1]
        raise InputError(f"{self._scp}: lists no utterance that has frames")

    @property
    def dim(self) -> int:
        return self.pipeline.output_dim(self.input_dim, self._scp)

    def check(self) -> None:
        """Refuse, before any long work, what `read` would fail on for a whole speaker."""
        self.pipeline.output_dim(self.input_dim, self._scp)
        for speaker in dict.fromkeys(self.data.utt2spk[utt] for utt in self.data.feats):
            self._cmvn_of(speaker)
            self._transform_of(speaker)

    def read(self, utts: Iterable[str] | None = None) -> Iterator[tuple[str, np.ndarray]]:
        """Each utterance and its float32 [frames, dim] features. By default, every utterance."""
        entries = self.data.feats.items() if utts is None else ((utt, self.data.feats[utt]) for utt in utts)
        for utt, feats in read_entries(entries, "matrix", self._scp):
            yield utt, self._process(utt, feats) if len(feats) else np.zeros((0, self.dim), np.float32)

    def _process(self, utt: str, feats: np.ndarray) -> np.ndarray:
        if feats.shape[1] != self.input_dim:
            raise InputError(f"{self._scp}: {utt} has dimension {feats.shape[1]}, but the first has {self.input_dim}")
        if not np.isfinite(feats).all():
            frame = int(np.flatnonzero(~np.isfinite(feats).all(axis=1))[0])
            raise InputError(f"{self._scp}: {utt} has a NaN or an infinity in frame {frame}")
        speaker = self.data.utt2spk[utt]
        feats = feats.astype(np.float32, copy=False)
        if (stats := self._cmvn_of(speaker)) is not None:
            feats = transforms.apply_cmvn(feats, stats, self.pipeline.norm_vars, self.pipeline.skip_dims)
        transform = self._transform_of(speaker)
        if transform is None:
            return self.pipeline.expand(feats)
        if self._stem == "raw_trans":
            return self.pipeline.expand(transforms.apply_matrix(feats, transform))
        return transforms.apply_matrix(self.pipeline.expand(feats), transform)

    @cached_property
    def _cmvn(self) -> dict[str, np.ndarray]:
        path = self.data.path / "cmvn.scp"
        if not path.exists():
            raise InputError(f"{path}: no such file; make it with steps/compute_cmvn_stats.sh")
        return dict(read_table(path, "matrix"))

    def _cmvn_of(self, speaker: str) -> np.ndarray | None:
        if not self.pipeline.norm_means:
            return None
        path, stats = self.data.path / "cmvn.scp", self._cmvn.get(speaker)
        if stats is None:
            raise InputError(f"{path}: speaker {speaker} has no CMVN statistics")
        if stats.shape[1] != self.input_dim + 1 or len(stats) < 1 + self.pipeline.norm_vars:
            raise InputError(
                f"{path}: speaker {speaker} has {len(stats)} x {stats.shape[1]} statistics, "
                f"but features of dimension {self.input_dim} need 2 x {self.input_dim + 1}"
            )
        if not np.isfinite(stats).all():
            for utt, feats in read_entries(self._entries_of(speaker), "matrix", self._scp):
                if not np.isfinite(feats).all():
                    raise InputError(f"{self._scp}: {utt} has a NaN or an infinity, as has its speaker's CMVN")
        if not np.isfinite(stats).all() or stats[0, -1] < 1:
            raise InputError(f"{path}: speaker {speaker} has statistics that are not finite or count no frame")
        if max(self.pipeline.skip_dims, default=0) >= self.input_dim:
            raise InputError(f"{self._scp}: --skip-dims in cmvn_opts is beyond the dimension, {self.input_dim}")
        return stats.astype(np.float64)

    def _entries_of(self, speaker: str) -> list[tuple[str, str]]:
        return [(utt, entry) for utt, entry in self.data.feats.items() if self.data.utt2spk[utt] == speaker]

    @cached_property
    def _stem(self) -> str | None:
        wanted = self.pipeline.transforms
        if self.transform_dir is None:
            if wanted:
                raise InputError(
                    f"{self.data.path}: the model was trained on speaker-adapted features ({wanted}.JOB), "
                    "but this data has no transforms; give --transform-dir"
                )
            return None
        if wanted and transform_files(self.transform_dir, wanted):
            return wanted
        found = transforms_in(self.transform_dir)
        if found is None or wanted:
            raise InputError(f"{self.transform_dir}: holds no speaker transforms ({wanted or 'trans'}.JOB)")
        return found

    @cached_property
    def _transforms(self) -> dict[str, np.ndarray]:
        assert self.transform_dir is not None and self._stem is not None
        files = transform_files(self.transform_dir, self._stem)
        return {speaker: matrix for path in files for speaker, matrix in read_table(path, "matrix")}

    def _transform_of(self, speaker: str) -> np.ndarray | None:
        if self._stem is None:
            return None
        where, matrix = f"{self.transform_dir}/{self._stem}.JOB", self._transforms.get(speaker)
        if matrix is None:
            raise InputError(f"{where}: speaker {speaker} of {self.data.path} has no transform")
        dim = self.input_dim if self._stem == "raw_trans" else self.dim
        if matrix.shape not in ((dim, dim), (dim, dim + 1)):
            rows, columns = matrix.shape
            raise InputError(f"{where}: speaker {speaker} has a {rows} x {columns} transform, for dimension {dim}")
        if not np.isfinite(matrix).all():
            raise InputError(f"{where}: speaker {speaker} has a transform with a NaN or an infinity")
        return matrix
