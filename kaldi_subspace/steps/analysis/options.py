"""What the model under analysis is fed."""

from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.options import option
from kaldi_subspace.steps.decoding.options import member_dirs_option
from kaldi_subspace.steps.networks.options import TeacherOptions


@dataclass(frozen=True)
class ModelInputOptions(TeacherOptions):
    transform_dir: Path | None = option(None, "speaker transforms (default: <ali-dir>, if the model needs any)")
    member_dirs: tuple[Path, ...] = member_dirs_option()
