#!/usr/bin/env bash
# From an nnet1, nnet3 or PyTorch teacher's directory to a targets directory, for local/run_soft_targets.sh.
#
# Usage: steps_py/make_soft_targets.sh [options] <data> <ali-dir> <teacher-dir> <targets-dir>
#  e.g.: steps_py/make_soft_targets.sh --method pca data/train exp/tri3_ali exp/dnn4 exp/dnn4_pca_targets

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step prepare-targets "$@"
expect_arguments 4
run_step
