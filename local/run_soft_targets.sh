#!/usr/bin/env bash
# Trains a student on a directory from steps_py/make_soft_targets.sh, and leaves a directory that decodes.

usage() {
  cat <<END
Usage: $0 [options] <data> <lang> <ali-dir> <targets-dir> <exp-dir>
 e.g.: $0 --student nnet1 data/train data/lang exp/tri3_ali exp/dnn4_pca_targets exp/dnn5
Options:
  --student torch|nnet1|nnet3  whose trainer to use (default: torch)
  --max-skipped SHARE          largest share of utterances that may lack targets (default: 0.2)
Every other option goes to the student's trainer:
  torch  kaldi-subspace train-nnet
  nnet1  $students/train_nnet1.sh, and from there to steps/nnet/train.sh
  nnet3  $students/train_nnet3.sh, and from there to steps/nnet3/train_raw_dnn.py
END
}

students=$(dirname "$(realpath "$0")")/soft_targets
# shellcheck source=local/common.sh
. "$students/../common.sh"

student=torch
max_skipped=0.2
read_arguments 5 "student max_skipped" "$@"
data=${arguments[0]} ali=${arguments[2]} targets=${arguments[3]} dir=${arguments[4]}

case $student in
  torch)
    kaldi-subspace train-nnet --targets "$targets" --max-skipped "$max_skipped" "${others[@]}" \
      "$data" "${arguments[1]}" "$ali" "$dir"
    decoder="kaldi-subspace decode" ;;
  nnet1 | nnet3)
    kaldi-subspace check-targets --max-skipped "$max_skipped" "$data" "$ali" "$targets"
    "$students/train_$student.sh" "${others[@]}" "${arguments[@]}"
    decoder=steps/${student%1}/decode.sh ;;
  *) fail "--student must be torch, nnet1 or nnet3, not $student" ;;
esac
echo "$0: done. Decode with: $decoder <graph-dir> <data> $dir/decode" >&2
