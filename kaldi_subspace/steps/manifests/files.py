"""Reading and writing manifests. The one import of lhotse, which is an optional extra."""

import json
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.streams import open_output

try:
    import lhotse
    import lhotse.array
    import lhotse.supervision
    import lhotse.utils
except ImportError as error:
    raise InputError(f"this command needs lhotse ({error}): pip install 'kaldi_subspace[lhotse]'") from None

__all__ = ["blaming", "frames_of", "lhotse", "read_cuts", "read_manifest", "speaker_of", "write_manifest"]


@contextmanager
def blaming(where: object) -> Iterator[None]:
    """lhotse and its back ends report bad files with exceptions of every kind."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:300]
        raise InputError(f"{where}: lhotse cannot read it: {type(error).__name__}: {cause}") from None


def read_manifest(path: Path, kind: type) -> Any:
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    with blaming(path):
        manifest = lhotse.load_manifest(path)
    if not manifest:
        raise InputError(f"{path}: is empty")
    if not isinstance(manifest, kind):
        raise InputError(f"{path}: is a {type(manifest).__name__}, and a {kind.__name__} is needed here")
    return manifest


def read_cuts(path: Path) -> list[Any]:
    """Cuts of one channel of one recording, which hold their supervisions whole."""
    cuts = list(read_manifest(path, lhotse.CutSet))
    for cut in cuts:
        if not isinstance(cut, lhotse.MonoCut):
            raise InputError(
                f"{path}: {cut.id}: is a {type(cut).__name__}; make MonoCuts first, with to_mono() or save_audios()"
            )
        for supervision in cut.supervisions:
            if supervision.start < -1e-3 or supervision.end > cut.duration + 1e-2:
                raise InputError(
                    f"{path}: {cut.id}: holds only a part of the supervision {supervision.id}, so its text is not "
                    "that of the audio; cut with keep_excessive_supervisions=False"
                )
    return cuts


def write_manifest(path: Path, items: Iterable[Any]) -> None:
    with open_output(path) as output:
        for item in items:
            output.write(json.dumps(item.to_dict()).encode() + b"\n")


def speaker_of(supervision: Any) -> str:
    """As a Kaldi key. A supervision with no speaker is its own."""
    return "_".join(str(supervision.speaker or supervision.id).split())


def frames_of(supervision: Any, frame_shift: float) -> slice:
    """The supervision's frames within its cut. Halves round up, as lhotse's do."""
    first, last = (int(seconds / frame_shift + 0.500001) for seconds in (supervision.start, supervision.end))
    return slice(first, last)
