#!/usr/bin/env bash
# Trains a monophone GMM with no Kaldi tool: utils/prepare_lang.sh, steps/train_mono.sh and utils/mkgraph.sh in one.
# It is called like steps/train_mono.sh, with the lexicon from which it makes <lang>.
#
# Usage: steps_py/bootstrap.sh [options] <data> <lexicon> <lang> <exp-dir>
#  e.g.: steps_py/bootstrap.sh --arpa lm.arpa.gz data/train data/local/dict/lexicon.txt data/lang exp/mono
#   --nj N  (default: 4)

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step bootstrap "$@"
expect_arguments 4
options=(--nj=4 "${options[@]}")
run_step
