from dataclasses import dataclass

from kaldi_subspace.options import Options, option


@dataclass(frozen=True)
class MmiOptions(Options):
    num_iters: int = option(4, "iterations of extended Baum-Welch", minimum=1)
    acwt: float = option(0.1, "acoustic scale against the graph; give that of make-denlats", above=0, maximum=1000)
    posterior_scale: float = option(
        0.3, "scale of each path's whole score; below Kaldi's 1, more paths compete", above=0, maximum=1000
    )
    boost: float = option(
        0.1, "favour a competing path by this for each wrong phone frame; 0 is plain MMI", minimum=0, maximum=1000
    )
    cancel: bool = option(True, "cancel what the numerator and the denominator share on each frame")
    drop_frames: bool = option(False, "leave out the frames whose aligned pdf is not in the lattice")
    min_post: float = option(0.01, "leave out the competing states below this posterior", minimum=0, maximum=1)
    ebw_e: float = option(
        4.0, "E: a parameter is held by this many times its denominator count", minimum=1, maximum=1e6
    )
    tau: float = option(25.0, "I-smoothing: further frames that hold a state's parameter", above=0, maximum=1e9)
    anchor: float = option(
        0.5, "share of the holding that is towards the first model; Kaldi has 0", minimum=0, maximum=1
    )
    update_precisions: bool = option(True, "update a BSHMM's weight precisions too")
