#!/usr/bin/env bash
# Trains a mixture of factor analysers. It is called like steps/train_sgmm2.sh, less the sizes.
#
# Usage: steps_py/train_mfa.sh [options] <data> <lang> <ali-dir> [<ubm>] <exp-dir>
#  e.g.: steps_py/train_mfa.sh data/train data/lang exp/tri3b_ali exp/ubm4/final.ubm exp/mfa4

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step train-mfa "$@"
take_ubm
expect_arguments 4
run_trainer
