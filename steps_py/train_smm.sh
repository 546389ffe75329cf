#!/usr/bin/env bash
# Trains an SGMM whose subspace is mixed from those of other languages. It is called like steps/train_sgmm2.sh,
# less the UBM, which is that of the sources.
#
# Usage: steps_py/train_smm.sh --sources DIR,DIR,... [options] [<num-substates>] <data> <lang> <ali-dir> <exp-dir>
#  e.g.: steps_py/train_smm.sh --sources exp/SP/sgmm,exp/PO/sgmm 4000 data/GE/train data/GE/lang exp/GE/tri1_ali exp/GE/smm

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step train-smm "$@"
take_sizes --num-substates
expect_arguments 4
run_trainer
