#!/usr/bin/env bash
# Trains a PyTorch network on hard or soft targets. It is called like steps/nnet2/train_pnorm.sh.
#
# Usage: steps_py/train_nnet.sh [options] <data> <lang> <ali-dir> <exp-dir>
#  e.g.: steps_py/train_nnet.sh --cmd "queue.pl --gpu 1" data/train data/lang exp/tri3b_ali exp/dnn4
#   --cmd CMD  runs the training as one job, which logs to <exp-dir>/log/job.log (default: in this process)

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step train-nnet "$@"
pass_realign_iters
expect_arguments 4
run_as_one_job
