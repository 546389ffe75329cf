#!/usr/bin/env bash
# Trains one of our networks further by sMBR. It is called like steps/nnet/train_mpe.sh.
#
# Usage: steps_py/train_smbr.sh [options] <data> <lang> [<model-dir>] <ali-dir> <denlat-dir> <exp-dir>
#  e.g.: steps_py/train_smbr.sh data/train data/lang exp/dnn4 exp/dnn4_ali exp/dnn4_denlats exp/dnn4_smbr
#   --cmd CMD  runs the training as one job, which logs to <exp-dir>/log/job.log (default: in this process)

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step train-smbr "$@"
pass_realign_iters
expect_arguments 5 6
if [ ${#arguments[@]} -eq 6 ]; then
  options+=("--model-dir=${arguments[2]}") arguments=("${arguments[@]:0:2}" "${arguments[@]:3}")
fi
run_as_one_job
