#!/usr/bin/env bash
# Trains a mixture of PLDAs on spliced features. It is called like steps/train_lda_mllt.sh, less the sizes.
#
# Usage: steps_py/train_plda.sh [options] <data> <lang> <ali-dir> <exp-dir>
#  e.g.: steps_py/train_plda.sh --splice 4 data/train data/lang exp/tri2b_ali exp/plda3

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step train-plda "$@"
expect_arguments 4
run_trainer
