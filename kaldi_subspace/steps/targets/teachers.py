"""The command line that gets pdf posteriors from an nnet1, nnet3 or PyTorch teacher's directory."""

import shlex
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.features.pipeline import FeaturePipeline
from kaldi_subspace.hmm.transitions import TransitionModel
from kaldi_subspace.io.text import read_lines
from kaldi_subspace.io.tokens import read_tokens
from kaldi_subspace.steps.networks.options import TeacherOptions

Pipeline = list[list[str]]  # each program's words

_KINDS = {"<Nnet3>": "nnet3", "<TorchNnet>": "torch"}  # by the token that follows the transition model
_NEEDS = {"transform_dir": "torch", "ivector": "nnet1", "online_ivector_dir": "nnet3"}


def as_rspecifier(pipelines: Sequence[Pipeline]) -> str:
    """One archive from the pipelines in turn. It fails if any of their programs does."""
    for pipeline in pipelines:
        for program, *_ in pipeline:
            if not shutil.which(program):
                raise InputError(f"{program} is not on PATH, and the teacher needs it; source the recipe's path.sh")
    script = " && ".join(" | ".join(map(shlex.join, pipeline)) for pipeline in pipelines)
    return f"ark:bash -o pipefail -c {shlex.quote(script)} |"


class Teacher:
    """Follows the decoding script of the teacher's own toolkit, but leaves the priors in."""

    def __init__(self, path: Path, ali_dir: Path, options: TeacherOptions) -> None:
        self.path, self._ali_dir, self._options = path.absolute(), ali_dir, options
        self.kind, self._model = _recognise(path)
        for name, kind in _NEEDS.items():
            if getattr(options, name) and kind != self.kind:
                raise InputError(f"--{name.replace('_', '-')} is for {kind} teachers, but {path} is {self.kind}")
        if (factor := self._words("frame_subsampling_factor")) not in ([], ["1"]):
            raise InputError(
                f"{path / 'frame_subsampling_factor'}: is {factor[0]}, as in a chain model; "
                "a teacher must give posteriors for every frame"
            )

    def pipeline(self, data: Path) -> Pipeline:
        """Writes the posteriors of every utterance of `data`, or their logarithms, to standard output."""
        return {"torch": self._torch, "nnet1": self._nnet1, "nnet3": self._nnet3}[self.kind](data.absolute())

    def input_files(self) -> list[Path]:
        """The network and what lies beside it, and the speakers' transforms or i-vectors."""
        files = [path for path in self.path.glob("[!.]*") if path.is_file()]
        files += (self._options.transform_dir or self._ali_dir).glob("*trans.[0-9]*")
        files += self._options.online_ivector_dir.glob("ivector*") if self._options.online_ivector_dir else []
        return sorted(files)

    def _torch(self, data: Path) -> Pipeline:
        words = [sys.executable, "-m", "kaldi_subspace", "compute-posteriors", f"--device={self._options.device}"]
        if self._options.transform_dir or FeaturePipeline.from_dir(self.path).speaker_adapted:
            words.append(f"--transform-dir={self._options.transform_dir or self._ali_dir}")
        return [[*words, str(self.path), str(data), "ark:-"]]

    def _nnet1(self, data: Path) -> Pipeline:
        if online := self._words("online_cmvn_opts"):
            pipeline = [self._online_cmvn(online, data, "global_cmvn_stats.mat")]
        elif options := self._words("cmvn_opts"):
            pipeline = [_cmvn(options, data)]
        else:
            pipeline = [["copy-feats", f"scp:{data}/feats.scp", "ark:-"]]
        if deltas := self._words("delta_opts"):
            pipeline.append(["add-deltas", *deltas, "ark:-", "ark:-"])
        if (self.path / "ivector_dim").exists():
            if not self._options.ivector:
                raise InputError(f"{self.path}: was trained with i-vectors; give --ivector")
            tool = self._words("ivector_append_tool") or ["append-vector-to-feats"]
            pipeline.append([*tool, "ark:-", self._options.ivector, "ark:-"])
        forward = ["nnet-forward", self._use_gpu()]
        if (transform := self.path / "final.feature_transform").exists():
            forward.append(f"--feature-transform={transform}")
        return [*pipeline, [*forward, str(self._model), "ark:-", "ark:-"]]

    def _nnet3(self, data: Path) -> Pipeline:
        if (self.path / "online_cmvn").exists():
            feats = self._online_cmvn(self._words("cmvn_opts"), data, "global_cmvn.stats")
        elif (self.path / "cmvn_opts").exists():
            feats = _cmvn(self._words("cmvn_opts"), data)
        else:
            feats = ["copy-feats", f"scp:{data}/feats.scp", "ark:-"]
        compute = ["nnet3-compute", self._use_gpu(), "--use-priors=false"]
        if ivectors := self._options.online_ivector_dir:
            period = "".join(read_lines(ivectors / "ivector_period")).strip()
            compute += [f"--online-ivectors=scp:{ivectors}/ivector_online.scp", f"--online-ivector-period={period}"]
        elif self._words("final.ie.id"):
            raise InputError(f"{self.path}: was trained with i-vectors; give --online-ivector-dir")
        compute += _split(self._options.nnet3_compute_opts or "", "--nnet3-compute-opts")
        return [feats, [*compute, str(self._model), "ark:-", "ark:-"]]

    def _online_cmvn(self, options: list[str], data: Path, stats: str) -> list[str]:
        spk2utt = f"--spk2utt=ark:{data}/spk2utt"
        return ["apply-cmvn-online", *options, spk2utt, str(self.path / stats), f"scp:{data}/feats.scp", "ark:-"]

    def _use_gpu(self) -> str:
        return "--use-gpu=" + {"cpu": "no", "auto": "optional"}.get(self._options.device, "yes")

    def _words(self, name: str) -> list[str]:
        path = self.path / name
        return _split(" ".join(read_lines(path)), str(path)) if path.exists() else []


def _cmvn(options: list[str], data: Path) -> list[str]:
    tables = [f"--utt2spk=ark:{data}/utt2spk", f"scp:{data}/cmvn.scp", f"scp:{data}/feats.scp"]
    return ["apply-cmvn", *options, *tables, "ark:-"]


def _split(text: str, source: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise InputError(f"{source}: {error}") from None


def _recognise(path: Path) -> tuple[str, Path]:
    """The teacher's kind, and the file of its network."""
    if (path / "final.nnet").exists():
        return "nnet1", path.absolute() / "final.nnet"
    if (path / "final.mdl").exists():
        with read_tokens(path / "final.mdl") as reader:
            TransitionModel.read(reader)
            if kind := _KINDS.get(reader.peek_token() or ""):
                return kind, path.absolute() / "final.mdl"
    if (path / "final.raw").exists():
        return "nnet3", path.absolute() / "final.raw"
    raise InputError(f"{path}: is no teacher: expected final.nnet, final.raw, or a final.mdl by nnet3 or train-nnet")
