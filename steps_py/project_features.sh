#!/usr/bin/env bash
# Projects distant features on their senones' close-talk subspaces, for steps_py/train_nnet.sh --clean-feats.
#
# Usage: steps_py/project_features.sh [options] <subspaces> <distant-data> <ali-dir> <projected-data>
#  e.g.: steps_py/project_features.sh --utt-map data/train_far/utt2close exp/feature_atoms/subspaces.npz \
#          data/train_far exp/tri1_ali data/train_projected

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step project-features "$@"
expect_arguments 4
run_step
