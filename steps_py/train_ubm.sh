#!/usr/bin/env bash
# Trains a full-covariance background model, as steps/train_ubm.sh does, over one language or several.
#
# Usage: steps_py/train_ubm.sh [options] <num-gauss> <data> <lang> <ali-dir> [<data> <lang> <ali-dir> ...] <exp-dir>
#  e.g.: steps_py/train_ubm.sh 400 data/train data/lang exp/tri3b_ali exp/ubm4

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step train-ubm "$@"
expect_arguments 5 $#
run_trainer
