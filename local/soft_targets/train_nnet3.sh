#!/usr/bin/env bash
# Trains a student with Kaldi's nnet3. Its own scripts take soft targets only as dense matrices, so this one makes
# sparse examples itself, and then turns the raw network into an acoustic model with the targets' priors.

usage() {
  cat <<END
Usage: $0 [options] <data> <lang> <ali-dir> <targets-dir> <exp-dir>
Options:
  --xconfig FILE            the network, where @FEAT_DIM@ and @NUM_PDFS@ are filled in (default: a TDNN)
  --num-layers N            hidden layers of that TDNN (default: 5)
  --hidden-dim N            its units in a layer (default: 650)
  --cmvn-opts OPTS          for apply-cmvn (default: none, which normalises the means)
  --online-ivector-dir DIR  i-vectors, for the input named ivector (default: none)
  --held-out SHARE          share of the speakers for the diagnostics (default: 0.1)
  --samples-per-iter N      examples in an archive (default: 400000)
  --num-jobs-initial N      parallel training jobs at the start (default: 1)
  --num-jobs-final N        and at the end (default: 1)
  --nj N                    jobs that make the examples (default: 1)
  --cmd CMD                 how to run jobs (default: run.pl)
  --stage N                 go on from this training iteration, with the examples already made (default: start afresh)
Every other option goes to steps/nnet3/train_raw_dnn.py: --trainer.num-epochs and so on.
END
}

# shellcheck source=local/soft_targets/common.sh
. "$(dirname "$0")/common.sh"

xconfig=
num_layers=5
hidden_dim=650
cmvn_opts=
online_ivector_dir=
held_out=0.1
samples_per_iter=400000
num_jobs_initial=1
num_jobs_final=1
nj=1
cmd=run.pl
stage=-10
read_arguments 5 "xconfig num_layers hidden_dim cmvn_opts online_ivector_dir held_out samples_per_iter \
  num_jobs_initial num_jobs_final nj cmd stage" "$@"
data=${arguments[0]} lang=${arguments[1]} ali=${arguments[2]} targets=${arguments[3]} dir=${arguments[4]}
read -ra launcher <<<"$cmd"
egs=$dir/egs
frames_per_eg=8

need_plain_paths "${arguments[@]}" "$online_ivector_dir"
need_kaldi steps/nnet3/train_raw_dnn.py nnet3-get-egs
[[ ! $dir -ef $ali && ! $dir -ef $targets ]] || fail "$dir: is also an input; give the student a directory of its own"
utils/lang/check_phones_compatible.sh "$lang/phones.txt" "$ali/phones.txt"
num_pdfs=$(num_pdfs_of "$ali")
feat_dim=$(feat-to-dim --print-args=false "scp:$data/feats.scp" -)
ivector_dim=0
ivector_opts=()
if [ -n "$online_ivector_dir" ]; then
  ivector_dim=$(feat-to-dim --print-args=false "scp:$online_ivector_dir/ivector_online.scp" -)
  ivector_opts=("--online-ivectors=scp:$online_ivector_dir/ivector_online.scp"
    "--online-ivector-period=$(cat "$online_ivector_dir/ivector_period")")
fi

default_xconfig() {
  local first=-2,-1,0,1,2 layer stride
  if [ "$ivector_dim" -gt 0 ]; then
    echo "input name=ivector dim=$ivector_dim"
    first="$first,ReplaceIndex(ivector,t,0)"
  fi
  echo "input name=input dim=@FEAT_DIM@"
  echo "batchnorm-component name=standardised"
  echo "relu-batchnorm-layer name=tdnn1 dim=$hidden_dim input=Append($first)"
  for ((layer = 2; layer <= num_layers; layer++)); do
    stride=$((layer < 4 ? layer - 1 : 3))
    echo "relu-batchnorm-layer name=tdnn$layer dim=$hidden_dim input=Append(-$stride,0,$stride)"
  done
  echo "output-layer name=output dim=@NUM_PDFS@ max-change=1.5"
}

make_configs() {
  local network outputs
  if [ -n "$xconfig" ]; then network=$(cat "$xconfig"); else network=$(default_xconfig); fi
  mkdir -p "$dir/configs"
  rm -f "$dir/configs/init.config"  # an earlier network's would ask for an LDA
  sed "s/@FEAT_DIM@/$feat_dim/g; s/@NUM_PDFS@/$num_pdfs/g" <<<"$network" >"$dir/configs/network.xconfig"
  "${launcher[@]}" "$dir/log/configs.log" \
    steps/nnet3/xconfig_to_configs.py --xconfig-file "$dir/configs/network.xconfig" --config-dir "$dir/configs"
  outputs=$(nnet3-info --print-args=false "$dir/configs/ref.raw" |
    sed -n 's/^output-node name=output .* dim=\([0-9]*\).*/\1/p')
  [ "$outputs" = "$num_pdfs" ] || fail "$xconfig: the network has ${outputs:-no} outputs, but $ali/tree has $num_pdfs pdfs"
}

# get_egs <log> <data> <command that reads the examples...>, where <data> may hold JOB if <log> does.
get_egs() {
  local log=$1 part=$2 jobs=()
  shift 2
  [[ $log != *JOB* ]] || jobs=("JOB=1:$nj")
  "${launcher[@]}" "${jobs[@]}" "$egs/log/$log" \
    nnet3-get-egs --num-pdfs="$num_pdfs" --num-frames=$frames_per_eg "${ivector_opts[@]}" \
    --left-context="$(cat "$egs/info/left_context")" --right-context="$(cat "$egs/info/right_context")" \
    "ark,s,cs:apply-cmvn $cmvn_opts --utt2spk=ark:$part/utt2spk scp:$part/cmvn.scp scp:$part/feats.scp ark:- |" \
    "scp:$targets/targets.scp" ark:- \| "$@"
}

make_egs() {
  local train=$dir/data/train frames archives speakers side n parts=()
  hold_out_speakers "$data" "$targets" "$held_out" "$dir/data"
  frames=$(feat-to-len --print-args=false "scp:$train/feats.scp" ark,t:- | awk '{ n += $2 } END { printf "%.0f", n }')
  archives=$((frames / (frames_per_eg * samples_per_iter) + 1))
  archives=$((archives < num_jobs_final ? num_jobs_final : archives))
  speakers=$(wc -l <"$train/spk2utt")
  nj=$((nj < speakers ? nj : speakers))

  rm -rf "$egs"
  mkdir -p "$egs/info"
  echo "$cmvn_opts" >"$egs/cmvn_opts"
  echo "$feat_dim" >"$egs/info/feat_dim"
  echo "$ivector_dim" >"$egs/info/ivector_dim"
  [ -z "$online_ivector_dir" ] || steps/nnet2/get_ivector_id.sh "$online_ivector_dir" >"$egs/info/final.ie.id"
  echo $frames_per_eg >"$egs/info/frames_per_eg"
  echo "$archives" >"$egs/info/num_archives"
  for side in left right; do
    sed -n "s/^model_${side}_context=//p" "$dir/configs/vars" >"$egs/info/${side}_context"
  done

  get_egs valid.log "$dir/data/held_out" nnet3-subset-egs --n=1250 ark:- "ark:$egs/valid_diagnostic.egs"
  utils/split_data.sh "$train" "$nj"
  for ((n = 1; n <= archives; n++)); do parts+=("ark:$egs/part.$n.JOB.ark"); done
  get_egs get_egs.JOB.log "$train/split$nj/JOB" nnet3-copy-egs --random=true --srand=JOB ark:- "${parts[@]}"
  "${launcher[@]}" --max-jobs-run "$nj" "JOB=1:$archives" "$egs/log/shuffle.JOB.log" \
    nnet3-shuffle-egs --srand=JOB "ark:cat $egs/part.JOB.*.ark |" "ark:$egs/egs.JOB.ark"
  rm "$egs"/part.*.ark
  "${launcher[@]}" "$egs/log/subsets.log" \
    nnet3-subset-egs --n=7500 "ark:$egs/egs.1.ark" "ark:$egs/combine.egs" '&&' \
    nnet3-subset-egs --n=1250 "ark:$egs/combine.egs" "ark:$egs/train_diagnostic.egs"
}

if [ "$stage" -lt 0 ]; then
  make_configs
  make_egs
fi

use_gpu=no
kaldi_has_cuda && use_gpu=yes
steps/nnet3/train_raw_dnn.py --stage "$stage" --cmd "$cmd" --use-gpu $use_gpu \
  --trainer.num-epochs 3 \
  --trainer.optimization.initial-effective-lrate 0.0015 --trainer.optimization.final-effective-lrate 0.00015 \
  --trainer.optimization.num-jobs-initial "$num_jobs_initial" --trainer.optimization.num-jobs-final "$num_jobs_final" \
  --feat.online-ivector-dir "$online_ivector_dir" "${others[@]}" \
  --feat-dir "$data" --egs.dir "$egs" --egs.frames-per-eg $frames_per_eg --dir "$dir"

cat "$ali/tree" >"$dir/tree"
cat "$lang/phones.txt" >"$dir/phones.txt"
prior_counts "$targets" >"$dir/prior_counts"
"${launcher[@]}" "$dir/log/make_model.log" \
  nnet3-am-init "$ali/final.mdl" "$dir/final.raw" - \| nnet3-am-adjust-priors - "$dir/prior_counts" "$dir/final.mdl"
rm "$egs"/egs.*.ark
