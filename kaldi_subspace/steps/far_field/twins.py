"""Which close-talk utterance is the twin of a distant one, and how many frames the two share."""

from kaldi_subspace.errors import InputError
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.text import read_keyed_lines, split_fields
from kaldi_subspace.steps.far_field.options import PairingOptions

MAP_FILE = "utt2close"

_TOLERANCE = 4  # frames, as in Kaldi's nnet1


class Twins:
    """Without a map, each utterance of `data` is its own twin. Several may share one."""

    def __init__(self, data: DataDir, options: PairingOptions) -> None:
        path, tolerance = options.utt_map, options.length_tolerance
        self.tolerance = (_TOLERANCE if path else 0) if tolerance is None else tolerance
        self._close = read_keyed_lines(path, "its close-talk utterance") if path else {utt: utt for utt in data.feats}
        for utt, close in self._close.items():
            if len(split_fields(close)) != 1:
                raise InputError(f"{path}: {utt}: expected one close-talk utterance, not {close[:80]!r}")
        if missing := [utt for utt in data.feats if utt not in self._close]:
            swapped = missing[0] in self._close.values()
            raise InputError(
                f"{path}: has no line for {missing[0]} ({len(missing)} of the {len(data.feats)} utterances of "
                f"{data.path} have none)" + ("; the distant id comes first" if swapped else "")
            )
        unused = not path and (data.path / MAP_FILE).exists()
        self.hint = f" (is --utt-map {data.path / MAP_FILE} missing?)" if unused else ""

    def __getitem__(self, utt: str) -> str:
        return self._close[utt]

    def shared_frames(self, utt: str, frames: int, twin: str, twin_frames: int, twin_source: object) -> int:
        """The two are taken to start together, so the longer loses its end."""
        if abs(frames - twin_frames) > self.tolerance:
            raise InputError(
                f"{twin_source}: {twin} has {twin_frames} frames, but the distant {utt} has {frames}; "
                f"that is over --length-tolerance={self.tolerance}" + _ratio_hint(frames, twin_frames)
            )
        return min(frames, twin_frames)


def _ratio_hint(frames: int, twin_frames: int) -> str:
    shorter, longer = sorted((frames, twin_frames))
    factor = round(longer / max(shorter, 1))
    if shorter < 10 or not 2 <= factor <= 8 or abs(longer - factor * shorter) > 2 * factor:
        return ""
    return f" (a factor of {factor}: do the sample rates or the frame shifts differ?)"
