#!/usr/bin/env bash
# Combines decodings by minimum Bayes risk, and scores the result. It is called like local/score_combine.sh.
#
# Usage: steps_py/combine_lattices.sh [options] <data> <lang-dir|graph-dir> <decode-dir> [<decode-dir> ...] <out-dir>
#  e.g.: steps_py/combine_lattices.sh data/test exp/tri3b/graph exp/mfa4/decode exp/sgmm2_4a/decode exp/both/decode

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step combine-lattices "$@"
expect_arguments 4 1000
run_step
