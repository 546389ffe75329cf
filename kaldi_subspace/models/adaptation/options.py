from dataclasses import dataclass
from pathlib import Path

from kaldi_subspace.options import Options, option


@dataclass(frozen=True)
class AdaptOptions(Options):
    use_fmllr: bool = option(False, "estimate each speaker's feature transform, write trans.JOB, and decode again")
    use_mllr: bool = option(False, "transform the means of a BSHMM or a GMM for each speaker, and decode again")
    use_spk_vecs: bool = option(True, "for an SGMM with a speaker subspace, write vecs.JOB and decode again")
    supervision_dir: Path | None = option(
        None, "adapt to the lattices of another system's decode directory (default: run a first pass)"
    )
    supervision_model: Path | None = option(
        None, "the model that made those lattices (default: final.mdl in the parent of --supervision-dir)"
    )
    adapt_rounds: int = option(1, "how often to adapt to the latest lattices and decode again", minimum=1)
    silence_weight: float = option(0.01, "weight of a frame of silence in adaptation", minimum=0, maximum=1)
    fmllr_iters: int = option(4, "iterations of EM for a feature transform", minimum=1)
    fmllr_min_count: float | None = option(
        None,
        "frames of speech that a full transform needs; a diagonal one needs a tenth (default: 25 x the dimension)",
        above=0,
    )
    mllr_depth: int = option(5, "levels of the regression tree below its root", minimum=0, maximum=12)
    mllr_min_count: float = option(
        1000.0, "frames of speech that a node's transform needs; one offset for all means needs a tenth", above=0
    )
    mllr_tau: float = option(500.0, "frames' worth of pull of each node's transform towards its parent's", minimum=0)
