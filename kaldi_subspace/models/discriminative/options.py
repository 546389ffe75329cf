from dataclasses import dataclass

from kaldi_subspace.options import Options, option


@dataclass(frozen=True)
class MmiOptions(Options):
    num_iters: int = option(4, "iterations of extended Baum-Welch", minimum=1)
    acwt: float = option(0.1, "acoustic scale of the lattices' forward-backward", above=0)
    boost: float = option(0.1, "favour each competing path by this for each wrong phone frame; 0 is MMI", minimum=0)
    cancel: bool = option(True, "cancel what the numerator and the denominator share on each frame")
    drop_frames: bool = option(False, "leave out the frames whose aligned pdf is not in the lattice")
    min_post: float = option(0.01, "leave out the competing states below this posterior", minimum=0, maximum=1)
    ebw_e: float = option(2.0, "E: each parameter is held by this many times its denominator count", minimum=1)
    tau: float = option(100.0, "I-smoothing: frames that hold each parameter at its last value", above=0)
    update_precisions: bool = option(True, "update a BSHMM's weight precisions too")
