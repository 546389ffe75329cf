#!/usr/bin/env bash
# Makes a data directory whose features are a network's phone posteriors.
#
# Usage: steps_py/make_posteriorgrams.sh [options] <model-dir> <data> <out-data>
#  e.g.: steps_py/make_posteriorgrams.sh exp/dnn data/words data/words_post

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step make-posteriorgrams "$@"
expect_arguments 3
run_step
