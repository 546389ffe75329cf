#!/usr/bin/env bash
# Gives distant speech the targets of its close-talk twins, for Kaldi's students in local/run_soft_targets.sh.
#
# Usage: steps_py/map_targets.sh [options] <distant-data> <ali-dir> <targets-dir>
#  e.g.: steps_py/map_targets.sh --utt-map data/train_far/utt2close --targets exp/dnn4_pca_targets \
#          data/train_far exp/tri1_ali exp/far_pca_targets

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step map-targets "$@"
expect_arguments 3
run_step
