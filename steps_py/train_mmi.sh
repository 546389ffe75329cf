#!/usr/bin/env bash
# Trains an MFA, SGMM, SMM, PLDA or BSHMM further by boosted MMI. It is called like steps/train_mmi_sgmm2.sh.
#
# Usage: steps_py/train_mmi.sh [options] <data> <lang> <ali-dir> <denlat-dir> <exp-dir>
#  e.g.: steps_py/train_mmi.sh --boost 0.1 data/train data/lang exp/mfa4_ali exp/mfa4_denlats exp/mfa4_mmi
#   --transform-dir DIR  accepted and not used: the transforms are those in <ali-dir>

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step train-mmi "$@"
transform_dir=''
take_option transform_dir
pass_realign_iters
expect_arguments 5
[[ -z $transform_dir || -f ${arguments[2]}/trans.1 || -f ${arguments[2]}/raw_trans.1 ]] ||
  fail "${arguments[2]}: has no transforms; make it with steps_py/align.sh --transform-dir $transform_dir"
[ ! -f "${arguments[3]}/num_jobs" ] || options=("--nj=$(<"${arguments[3]}/num_jobs")" "${options[@]}")
run_step
