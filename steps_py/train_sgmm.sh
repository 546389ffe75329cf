#!/usr/bin/env bash
# Trains a subspace GMM. It is called like steps/train_sgmm2.sh, and keeps the tree of the alignments.
#
# Usage: steps_py/train_sgmm.sh [options] [<num-substates>] <data> <lang> <ali-dir> [<ubm>] <exp-dir>
#    or: steps_py/train_sgmm.sh [options] [<num-substates>] <data> <lang> <ali-dir> <data> <lang> <ali-dir> ... <exp-dir>
#  e.g.: steps_py/train_sgmm.sh 7000 data/train data/lang exp/tri3b_ali exp/ubm4/final.ubm exp/sgmm4

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step train-sgmm "$@"
take_sizes --num-substates
take_ubm
expect_arguments 4 $#
run_trainer
