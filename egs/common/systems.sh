# shellcheck shell=bash
# What the recipes are written in: Kaldi's steps and ours, with the run's jobs and options, each done once.
# The variables are those of recipe.sh, and a string of options is split at its spaces.
# shellcheck disable=SC2086,SC2154

scorer=builtin # or local, for the stock recipe's local/score.sh
decode_config=
first_pass_opts=

# Kaldi's steps need a speaker for each job.
jobs_for() {
  local speakers
  speakers=$(wc -l <"$1/spk2utt")
  echo $((nj < speakers ? nj : speakers))
}

# make_features <mfcc|fbank> <data...>
make_features() {
  local data
  for data in "${@:2}"; do
    "steps/make_$1.sh" --nj "$(jobs_for "$data")" --cmd "$train_cmd" "$data"
    steps/compute_cmvn_stats.sh "$data"
    utils/fix_data_dir.sh "$data"
  done
}

# subset [option] <data> <count> <out-dir>: as utils/subset_data_dir.sh, but all of a set that is smaller than that.
subset() {
  local data=${*: -3:1} count=${*: -2:1} out=${*: -1} total
  total=$(wc -l <"$data/utt2spk")
  once "$out" utils/subset_data_dir.sh "${@:1:$#-3}" "$data" $((count < total ? count : total)) "$out"
}

# subset_hours <data> <hours> <out-dir>: utterances spread evenly over the speakers.
subset_hours() {
  local count
  count=$(feat-to-len --print-args=false "scp:$1/feats.scp" ark,t:- |
    awk -v hours="$2" '{ frames += $2 } END { printf "%d", 1 + NR * hours * 360000 / frames }')
  subset "$1" "$count" "$3"
}

splice() {
  echo "--left-context=$1 --right-context=$1"
}

# train_gmm <mono|deltas|lda_mllt|sat> <the script's options and arguments...>
train_gmm() {
  local jobs=()
  [ "$1" != mono ] || jobs=(--nj "$(jobs_for "${*: -3:1}")")
  once "${*: -1}" "steps/train_$1.sh" "${jobs[@]}" --cmd "$train_cmd" $gmm_opts "${@:2}"
}

# align <si|fmllr> [options] <data> <lang> <model-dir> <ali-dir>
align() {
  once "${*: -1}" "steps/align_$1.sh" --nj "$(jobs_for "${*: -4:1}")" --cmd "$train_cmd" "${@:2}"
}

# make_graph <lang> <model-dir> <graph-dir>
make_graph() {
  once "$3" utils/mkgraph.sh "$@"
}

# decode_gmm <decode|decode_fmllr> <graph-dir> <data> <decode-dir>
decode_gmm() {
  local first_pass=
  [ "$1" != decode_fmllr ] || first_pass=$first_pass_opts
  once "$4" kaldi_decoding "steps/$1.sh" --nj "$(jobs_for "$3")" --cmd "$decode_cmd" \
    ${decode_config:+--config "$decode_config"} $first_pass $decode_opts "${@:2}"
}

kaldi_decoding() {
  rm -rf "${*: -1}" "${*: -1}.si" # a stopped run may have had more jobs
  if [ $scorer = local ]; then
    "$@"
  else
    "$1" --skip-scoring true "${@:2}"
    steps_py/score.sh "${*: -2:1}" "${*: -3:1}" "${*: -1}"
  fi
}

# ensure_scored <graph-dir> <data> <decode-dir>: a reused run's lattices, scored as ours will be.
ensure_scored() {
  [ -f "$3/scoring_kaldi/best_wer" ] || steps_py/score.sh "$2" "$1" "$3"
}

our_decode_opts() {
  echo --scorer $scorer ${decode_config:+--config "$decode_config"} $decode_opts
}

# train_ubm <data> <lang> <ali-dir> ... <exp-dir>
train_ubm() {
  step train_ubm.sh --nj "$nj" --cmd "$our_train_cmd" $ubm_opts "$num_gauss" "$@"
}

# run_family <mfa|sgmm|plda|bshmm> <the stage's options and arguments...>
run_family() {
  local extra=$1_opts
  "local/run_$1.sh" --nj "$nj" --cmd "$our_train_cmd" --decode-cmd "$our_decode_cmd" --decode-opts "$(our_decode_opts)" \
    "${@:2:$#-7}" ${!extra} "${@: -6}"
}

# run_crosslingual <the stage's arguments, after options for it...>, with $source_opts, $smm_opts and $transform_dir.
run_crosslingual() {
  local search=()
  [ -z "$decode_config" ] || read -ra search < <(sed -En 's/^((lattice_)?beam=[0-9.]+).*/--\1/p' "$decode_config" | xargs)
  local/run_crosslingual.sh --nj "$nj" --cmd "$our_train_cmd" --num-gauss "$num_gauss" \
    --source-opts "$source_opts $sgmm_opts" --target-opts "$smm_opts $sgmm_opts" \
    --decode-opts "--transform-dir $transform_dir ${search[*]} $decode_opts" "$@"
}

# train_network [options] <data> <lang> <ali-dir> <exp-dir>
train_network() {
  step train_nnet.sh --cmd "$cuda_cmd" "${@:1:$#-4}" $nnet_opts "${@: -4}"
}

# make_targets [options] <data> <ali-dir> <teacher-dir> <targets-dir>
make_targets() {
  step make_soft_targets.sh --nj "$nj" --cmd "$our_train_cmd" "${@:1:$#-4}" $target_opts "${@: -4}"
}

# decode_network [options] <graph-dir> <data> <decode-dir>
decode_network() {
  # shellcheck disable=SC2046
  step decode.sh --nj "$nj" --cmd "$our_decode_cmd" --model-dir "$(dirname "${*: -1}")" $(our_decode_opts) "$@"
}

# run_mmi <data> <lang> <model-dir> <graph-dir> <test-data> [the stage's options]: adds <model-dir>_mmi to $decodings.
run_mmi() {
  local/run_mmi.sh --nj "$nj" --cmd "$our_train_cmd" --decode-cmd "$our_decode_cmd" --decode-opts "$(our_decode_opts)" \
    --denlat-opts "$denlat_opts" "${@:6}" $mmi_opts "${@:1:5}" "$3_mmi"
  decodings+=("$3_mmi/decode")
}

# run_smbr <the stage's options and arguments...>
run_smbr() {
  local/run_smbr.sh --nj "$nj" --cmd "$our_train_cmd" --train-cmd "$cuda_cmd" --decode-cmd "$our_decode_cmd" \
    --decode-opts "$(our_decode_opts)" --denlat-opts "$denlat_opts" "${@:1:$#-6}" $smbr_opts "${@: -6}"
}

# realign <data> <lang> <model-dir> <ali-dir>, with one of our models.
realign() {
  step align.sh --nj "$nj" --cmd "$our_train_cmd" "$@"
}

# report <file> <decode-dirs...>: their error rates, each against the first where the scorer is ours.
report() {
  local directory
  if [ $scorer = builtin ]; then
    kaldi-subspace compare "${@:2}"
  else
    for directory in "${@:2}"; do
      { grep -sH Sum "$directory"/*score_*/*.ctm.filt.sys || grep -H WER "$directory"/wer_*; } | utils/best_wer.sh
    done
  fi >"$1.part"
  mv "$1.part" "$1"
  echo "$1:"
  cat "$1"
}
