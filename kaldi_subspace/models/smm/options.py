from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.errors import InputError
from kaldi_subspace.options import Options, option


@dataclass(frozen=True)
class SmmOptions(Options):
    sources: tuple[Path, ...] = option((), "directories of the source languages' SGMMs, from train-sgmm; required")
    method: str = option(
        "mix",
        "mix the sources' subspaces, or transfer that of one source, such as a multilingual SGMM",
        choices=("mix", "transfer"),
    )
    map_tau: float = option(
        30.0,
        "adapt the subspace to the target, with the mixed or transferred one as a prior worth this many frames; "
        "0 keeps it as it is",
        minimum=0,
    )
    own_ubm: bool = option(True, "with MAP, train a UBM on the target and carry the sources' projections over to it")
    simplex: bool = option(False, "keep each component's mixing weights non-negative, with sum 1")
    l1_penalty: float = option(0.0, "L1 penalty on the mixing weights, in units of log-likelihood", minimum=0)
    mix_weight_projections: bool = option(False, "mix the sources' weight projections too, instead of training them")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.simplex and self.l1_penalty:
            raise InputError("--l1-penalty does nothing with --simplex true, where the weights' L1 norm is always 1")
        if self.method == "transfer" and (self.simplex or self.l1_penalty or self.mix_weight_projections):
            raise InputError(
                "--method transfer mixes nothing: drop --simplex, --l1-penalty and --mix-weight-projections"
            )
        if self.method == "transfer" and len(self.sources) > 1:
            raise InputError(
                f"--method transfer takes one source, not {len(self.sources)}; pool languages by giving train-sgmm "
                "<data> <lang> <ali-dir> for each"
            )
