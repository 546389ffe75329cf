#!/usr/bin/env bash
# Trains a student with Kaldi's nnet1, and adds the three files that `train.sh --labels` leaves out.

usage() {
  cat <<END
Usage: $0 [options] <data> <lang> <ali-dir> <targets-dir> <exp-dir>
Options:
  --held-out SHARE  share of the speakers for cross-validation (default: 0.1)
  --cmd CMD         how to run the training, such as "queue.pl --gpu 1" (default: run.pl)
Every other option goes to steps/nnet/train.sh: --hid-layers, --hid-dim, --cmvn-opts, --delta-opts and so on.
END
}

# shellcheck source=local/soft_targets/common.sh
. "$(dirname "$0")/common.sh"

held_out=0.1
cmd=run.pl
read_arguments 5 "held_out cmd" "$@"
data=${arguments[0]} lang=${arguments[1]} ali=${arguments[2]} targets=${arguments[3]} dir=${arguments[4]}
read -ra launcher <<<"$cmd"

need_plain_paths "${arguments[@]}"
need_kaldi steps/nnet/train.sh nnet-train-frmshuff
# train.sh would keep the old network, which the new priors do not fit.
[ ! -e "$dir/final.nnet" ] || fail "$dir/final.nnet: already exists; remove $dir, or name another directory"
[[ ! $dir -ef $ali && ! $dir -ef $targets ]] || fail "$dir: is also an input; give the student a directory of its own"
kaldi_has_cuda || others=(--skip-cuda-check true "${others[@]}")

hold_out_speakers "$data" "$targets" "$held_out" "$dir/data"
"${launcher[@]}" "$dir/log/train.log" \
  steps/nnet/train.sh "${others[@]}" --labels "scp:$targets/targets.scp" --num-tgt "$(num_pdfs_of "$ali")" \
  "$dir/data/train" "$dir/data/held_out" "$lang" "$ali" "$ali" "$dir"

cat "$targets/counts" >"$dir/ali_train_pdf.counts"
prior_counts "$targets" >"$dir/prior_counts"  # decode.sh prefers these
cat "$ali/tree" >"$dir/tree"
copy-transition-model --print-args=false --binary=false "$ali/final.mdl" "$dir/final.mdl"
