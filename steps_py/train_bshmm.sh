#!/usr/bin/env bash
# Trains a Bayesian sensing HMM. It is called like steps/train_sat.sh, and keeps the tree of the alignments.
#
# Usage: steps_py/train_bshmm.sh [options] [<tot-gauss>] <data> <lang> <ali-dir> <exp-dir>
#  e.g.: steps_py/train_bshmm.sh 4000 data/train data/lang exp/tri3b_ali exp/bshmm4

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step train-bshmm "$@"
take_sizes --num-gauss
expect_arguments 4
run_trainer
