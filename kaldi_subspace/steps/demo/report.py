"""The demo's table and page, and the commands to try next."""

import shlex
import shutil
import sys
from pathlib import Path

from kaldi_subspace.analysis.options import ReportOptions
from kaldi_subspace.io.datadir import DataDir
from kaldi_subspace.io.text import read_keyed_lines, read_lines
from kaldi_subspace.steps.analysis.report.write import write_report
from kaldi_subspace.steps.model_files import load_model
from kaldi_subspace.steps.scoring.comparison import compare

_MIN_SPEAKERS = 8  # fewer are too few to resample
_PAGE = "report.html"
_SYNTHETIC = "SYNTHETIC SPEECH: they show that the systems work, not how they rank on real speech"


def write_page(directory: Path, systems: list[str], corpus: Path | None) -> None:
    """The arguments are those of `report`."""
    exp, speakers = directory / "exp", _speakers_to_resample(DataDir(directory / "data/test"))
    note = f"The figures are on {corpus or _SYNTHETIC}. The analysis is of training speech."
    options = ReportOptions(directory / _PAGE, "The kaldi-subspace demo", speakers)
    write_report([exp / name for name in (*systems, "targets", "analysis")], options, note)


def report(directory: Path, systems: list[str], corpus: Path | None) -> list[str]:
    """`systems` are the directories under `exp`, the GMM's first. With no `corpus`, the speech is synthetic."""
    exp, test = directory / "exp", DataDir(directory / "data/test")
    speakers = _speakers_to_resample(test)
    units = "speakers" if speakers else "utterances"
    lines = [
        f"Word error rates on {corpus or _SYNTHETIC}",
        f"  training  {_size(DataDir(directory / 'data/train'))}",
        f"  test      {_size(test)}; no speaker is in both",
        "",
        f"  {'system':<7}{'parameters':>11}  {'%WER':>6}  {'95% interval':<14}  against the GMM",
    ]
    comparisons = compare([exp / name / "decode" for name in systems], speakers)
    for name, (_, rate, change, _) in zip(systems, comparisons, strict=True):
        size, interval = load_model(exp / name).describe()["parameters"], f"[{rate.low:.1f}, {rate.high:.1f}]"
        paired = f"{change.value:+5.1f} [{change.low:+.1f}, {change.high:+.1f}]" if name != "gmm" else ""
        lines.append(f"  {name.upper():<7}{size:>11,}  {rate.value:6.1f}  {interval:<14}  {paired}".rstrip())
    return [
        *lines,
        "",
        f"  Monophones, each at its best language-model weight. The intervals resample {units}.",
        "",
        f"Soft targets from the GMM's posteriors, in {exp / 'targets'}",
        f"  {read_lines(exp / 'targets/summary')[0]}",
        "",
        f"The report, for a browser: {directory / _PAGE}",
        "",
        "Try next:",
        *(f"  {line}" for line in _suggestions(directory, systems[-1])),
    ]


def _speakers_to_resample(test: DataDir) -> Path | None:
    return test.path / "utt2spk" if len(test.spk2utt) >= _MIN_SPEAKERS else None


def _size(data: DataDir) -> str:
    minutes = sum(map(float, read_keyed_lines(data.path / "utt2dur").values())) / 60
    speakers, words = len(data.spk2utt), sum(map(len, data.text.values()))
    return f"{speakers} speaker{'s' * (speakers > 1)}, {minutes:.1f} minutes, {words} words"


def _suggestions(directory: Path, system: str) -> list[str]:
    home = Path(sys.executable).parent  # `make demo` leaves its environment inactive
    on_path = shutil.which("kaldi-subspace") == str(home / "kaldi-subspace") or not (home / "kaldi-subspace").exists()
    return [
        *([] if on_path else [f'export PATH={shlex.quote(str(home))}:"$PATH"']),
        f"cd {shlex.quote(str(directory.absolute()))}",
        f"kaldi-subspace info exp/{system}",
        f"kaldi-subspace decode --use-fmllr true exp/gmm/graph data/test exp/{system}/decode_fmllr",
        f"kaldi-subspace compare exp/{system}/decode exp/{system}/decode_fmllr",
        "kaldi-subspace train-plda --tied true data/train data/lang exp/gmm exp/tied_plda",
        "kaldi-subspace train-nnet --targets exp/targets data/train data/lang exp/gmm exp/student  # the nnet extra",
        "kaldi-subspace demo --corpus /your/recordings ../my-demo",
    ]
