#!/usr/bin/env bash
# Scores lattices with no Kaldi tool, into the files of steps/scoring/score_kaldi_wer.sh. It can be local/score.sh.
#
# Usage: steps_py/score.sh [options] <data> <lang-dir|graph-dir> <decode-dir>
#  e.g.: steps_py/score.sh --max-lmwt 30 data/test exp/tri3b/graph exp/mfa4/decode
#   --cmd CMD, --iter N  Kaldi's decoding scripts pass these; scoring is one short process, and reads no model

# shellcheck source=steps_py/common.sh
. "$(dirname "$(realpath "$0")")/common.sh"
start_step score "$@"
take_option cmd
take_option iter
expect_arguments 3
run_step
