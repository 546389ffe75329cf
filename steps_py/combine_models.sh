#!/usr/bin/env bash
# Joins models on one tree into a model directory for steps_py/decode.sh.
#
# Usage: steps_py/combine_models.sh [options] <model-dir> <model-dir> [<model-dir> ...] <exp-dir>
#  e.g.: steps_py/combine_models.sh --weights 0.7,0.3 exp/mfa4 exp/plda4 exp/mfa4_plda4

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step combine-models "$@"
expect_arguments 3 1000
run_step
