"""The one place that derives an experiment's feature pipeline from its directory, and writes it to another."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from kaldi_subspace.errors import InputError
from kaldi_subspace.features import transforms
from kaldi_subspace.io.config import read_config
from kaldi_subspace.io.objects import read_object, write_object
from kaldi_subspace.io.text import write_lines


@dataclass(frozen=True, eq=False)
class FeaturePipeline:
    """CMVN, then either splicing and a matrix or deltas, with a transform for each speaker where `transforms` says."""

    norm_means: bool = True
    norm_vars: bool = False
    skip_dims: tuple[int, ...] = ()
    matrix: np.ndarray | None = None  # final.mat; without it, deltas
    left_context: int = 4
    right_context: int = 4
    delta_order: int = 2
    delta_window: int = 2
    transforms: str | None = None  # "trans" (applied last) or "raw_trans" (applied before splicing)

    @classmethod
    def from_dir(cls, directory: Path | str) -> "FeaturePipeline":
        directory = Path(directory)
        if not directory.is_dir():
            raise InputError(f"{directory}: no such directory")
        if (directory / "member.1").is_dir():
            raise InputError(f"{directory}: is a combination, whose members each have features of their own")
        if (directory / "online_cmvn").exists():
            raise InputError(f"{directory}/online_cmvn: online CMVN is not supported, only per-speaker CMVN")
        settings = _read_options(directory / "cmvn_opts", norm_means=_boolean, norm_vars=_boolean, skip_dims=_dims)
        if settings.get("norm_vars") and not settings.get("norm_means", True):
            raise InputError(f"{directory}/cmvn_opts: --norm-vars=true needs --norm-means=true")
        if (directory / "final.mat").exists():
            settings["matrix"] = read_object(directory / "final.mat", "matrix")
            settings |= _read_options(directory / "splice_opts", left_context=_count, right_context=_count)
        else:
            settings |= _read_options(directory / "delta_opts", delta_order=_count, delta_window=_positive)
        # An alignment model marks speaker-adaptive training, unless it is an SGMM's for its speaker vectors.
        has_alignment_model = (directory / "final.alimdl").exists() and not (directory / "vecs.1").exists()
        stem = transforms_in(directory) or _logged_transforms(directory) or ("trans" if has_alignment_model else None)
        return cls(**settings, transforms=stem)

    @property
    def speaker_adapted(self) -> bool:
        return self.transforms is not None

    def spliced_statics(self, dim: int, context: int, deltas: bool) -> "FeaturePipeline":
        """The same CMVN, then splicing with no reduction. As a `final.mat`, so that Kaldi's scripts follow it too."""
        order = 2 if deltas else 0
        reach = context + 2 * order
        matrix = transforms.splicing_matrix(dim, context, order)
        return replace(self, matrix=matrix, left_context=reach, right_context=reach, transforms=None)

    def expand(self, feats: np.ndarray) -> np.ndarray:
        """The speaker-independent middle of the pipeline."""
        if self.matrix is None:
            return transforms.add_deltas(feats, self.delta_order, self.delta_window)
        return transforms.apply_matrix(transforms.splice(feats, self.left_context, self.right_context), self.matrix)

    def output_dim(self, input_dim: int, source: str) -> int:
        """The dimension made from the `input_dim` of the features in `source`."""
        if self.matrix is None:
            return input_dim * (self.delta_order + 1)
        frames = self.left_context + 1 + self.right_context
        if self.matrix.shape[1] - input_dim * frames not in (0, 1):
            raise InputError(
                f"{source}: features of dimension {input_dim}, spliced over {frames} frames, give "
                f"{input_dim * frames} values, but final.mat takes {self.matrix.shape[1]}"
            )
        return self.matrix.shape[0]

    def difference(self, other: "FeaturePipeline") -> str | None:
        """What puts the two pipelines' features in different spaces, if anything does."""
        ours, theirs = self._option_files(), other._option_files()
        if (self.matrix is None) != (other.matrix is None):
            return "final.mat against deltas" if other.matrix is None else "deltas against final.mat"
        for name in ours:
            if ours[name] != theirs[name]:
                return f"{name} '{ours[name]}' against '{theirs[name]}'"
        if self.matrix is not None and other.matrix is not None and not _same(self.matrix, other.matrix):
            return "a different final.mat"
        return None

    def adapted_difference(self, other: "FeaturePipeline") -> str | None:
        """As `difference`, counting the speaker transforms too."""
        if self.transforms == other.transforms:
            return self.difference(other)
        return " against ".join(
            f"{stem}.JOB" if stem else "no speaker transforms" for stem in (self.transforms, other.transforms)
        )

    def write(self, directory: Path) -> None:
        """Write the pipeline's files, less the speakers' transforms, and remove those that would contradict them."""
        options = self._option_files()
        for name in {"final.mat", "splice_opts", "delta_opts"} - set(options):
            (directory / name).unlink(missing_ok=True)
        for name, line in options.items():
            write_lines(directory / name, [line])
        if self.matrix is not None:
            write_object(directory / "final.mat", self.matrix)

    def _option_files(self) -> dict[str, str]:
        cmvn = ["--norm-means=false"] * (not self.norm_means) + ["--norm-vars=true"] * self.norm_vars
        cmvn += ["--skip-dims=" + ":".join(map(str, self.skip_dims))] * bool(self.skip_dims)
        files = {"cmvn_opts": " ".join(cmvn)}
        if self.matrix is None:
            return files | {"delta_opts": f"--delta-order={self.delta_order} --delta-window={self.delta_window}"}
        return files | {"splice_opts": f"--left-context={self.left_context} --right-context={self.right_context}"}


def transforms_in(directory: Path) -> str | None:
    """The stem of the speaker transforms that the directory holds."""
    return next((stem for stem in ("trans", "raw_trans") if transform_files(directory, stem)), None)


def _logged_transforms(directory: Path) -> str | None:
    """Kaldi's SGMM2 and MMI scripts read another directory's transforms, which only their logs then show."""
    for name in ("acc.0.1.log", "align.1.log", "align_pass1.1.log"):
        if (path := directory / "log" / name).is_file():
            with path.open(errors="replace") as log:
                if found := re.search(r"transform-feats [^|]*/((?:raw_)?trans)\.1 ", log.readline()):
                    return found[1]
    return None


def transform_files(directory: Path, stem: str) -> list[Path]:
    """`trans.1`, `trans.2` and so on, less any left over from a run with more jobs than `num_jobs`."""
    numbered = {int(path.suffix[1:]): path for path in directory.glob(f"{stem}.*") if path.suffix[1:].isdecimal()}
    count = directory / "num_jobs"
    last = count.read_bytes().strip() if count.is_file() else b""
    return [numbered[job] for job in sorted(numbered) if not last.isdigit() or job <= int(last)]


def _same(a: np.ndarray, b: np.ndarray) -> bool:
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-4, atol=1e-6)


def _read_options(path: Path, **parsers: Callable[[str], Any]) -> dict[str, Any]:
    settings = {}
    for flag, text in (read_config(path) if path.exists() else {}).items():
        name = flag.replace("-", "_")
        if name not in parsers:
            raise InputError(f"{path}: the option --{flag} is not supported")
        try:
            settings[name] = parsers[name](text)
        except ValueError:
            raise InputError(f"{path}: --{flag} cannot be {text!r}") from None
    return settings


def _boolean(text: str) -> bool:
    return ("false", "true", "f", "t", "0", "1").index(text.lower()) % 2 == 1


def _count(text: str) -> int:
    return range(1000).index(int(text))


def _positive(text: str) -> int:
    return range(1, 1000).index(int(text)) + 1


def _dims(text: str) -> tuple[int, ...]:
    return tuple(_count(dim) for dim in text.split(":") if dim)
