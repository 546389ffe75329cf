#!/usr/bin/env bash
# Trains a PyTorch network on hard or soft targets. It is called like steps/nnet2/train_pnorm.sh.
#
# Usage: steps_py/train_nnet.sh [options] <data> <lang> <ali-dir> <exp-dir>
#  e.g.: steps_py/train_nnet.sh --cmd "queue.pl --gpu 1" data/train data/lang exp/tri3b_ali exp/dnn4
#   --cmd CMD  runs the training as one job, which logs to <exp-dir>/log/job.log (default: in this process)

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step train-nnet "$@"
cmd=
take_option cmd
expect_arguments 4
if [ -z "$cmd" ]; then
  run_step
  exit
fi

# The launcher pastes its arguments into a shell script.
for word in "${options[@]}" "${arguments[@]}"; do
  [[ $word != *[^[:alnum:]_./+@%=:,-]* ]] || fail "$word: ${cmd%% *} cannot take spaces or shell characters"
done
read -ra launcher <<<"$cmd"
"${launcher[@]}" "${arguments[3]}/log/job.log" kaldi-subspace train-nnet "${options[@]}" "${arguments[@]}" || exit 1
