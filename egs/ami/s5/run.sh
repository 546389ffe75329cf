#!/usr/bin/env bash
# AMI meetings: students of low-rank and sparse soft targets (Dighe, 2019). On the headsets, table 5.6, with sMBR after
# and before enhancement; on one distant microphone, tables 6.1, 6.2 and 6.4. They go to exp/<mic>/RESULTS_{dev,eval}.
#
# Usage: KALDI_ROOT=<kaldi> ./run.sh [options]
#   --corpus DIR       the meetings' audio, as local/ami_download.sh leaves it
#   --fisher DIR       Fisher's transcripts (LDC2004T19), for the language model (default: do without)
#   --mics LIST        (default: "ihm sdm1")
#   --test-sets LIST   (default: "dev eval")
#   --methods LIST     the enhanced targets and features (default: "pca dictionary")
#   --smbr true|false  the two sMBR columns of table 5.6 (default: true)
#   --projection-opts OPTS  for the subspaces of features, after conf/projection.opts (default: none)

cd "$(dirname "$0")" || exit 1
# shellcheck source=egs/common/recipe.sh
. ../../common/recipe.sh
fisher='' mics="ihm sdm1" test_sets="dev eval" methods="pca dictionary" projection_opts='' smbr=true
start_recipe ami/s5b "fisher mics test_sets methods projection_opts smbr" "$@"
scorer=local decode_config=conf/decode.conf

for mic in $mics; do [[ $mic == ihm || $mic == sdm1 ]] || fail "--mics: expected ihm or sdm1, not $mic"; done
[[ $smbr == true || $smbr == false ]] || fail "--smbr must be true or false, not $smbr"
distant=false recorded=(ihm) # the distant experiments learn from the headsets too
if [[ $mics == *sdm1* ]]; then distant=true recorded+=(sdm1); fi

if [ "$stage" -le 0 ]; then
  need_corpus AMI .
  [ -z "$fisher" ] || { fisher=$(from_caller "$fisher") && need_files --fisher "$fisher/data/trans"; }
  need_programs wget unzip sox ngram-count prune-lm
fi
need_programs "$KALDI_ROOT/tools/sctk/bin/hubscr.pl"
need_torch
lm_name() { echo "$(cat "${reuse:-.}/data/local/lm/final_lm" 2>/dev/null || echo ami.o3g.kn).pr1-7"; }
finished=(data/lang "data/lang_$(lm_name)" exp/ihm/{tri1,tri1_ali})
for mic in "${recorded[@]}"; do
  finished+=("data/$mic"/{train,dev,eval})
  if $distant; then finished+=("exp/$mic/tri2"); fi
done
check_needs "${finished[@]}"

prepare_language() {
  local lm=data/local/lm lexicon=data/local/dict/lexicon.txt
  local/ami_text_prep.sh data/local/downloads
  local/ami_prepare_dict.sh
  utils/prepare_lang.sh data/local/dict "<unk>" data/local/lang data/lang
  local/ami_train_lms.sh --fisher "$1" data/local/annotations/{train,dev}.txt $lexicon $lm
  prune-lm --threshold=1e-7 "$lm/$(<$lm/final_lm).gz" /dev/stdout | gzip >"$lm/$(lm_name).gz"
  utils/format_lm.sh data/lang "$lm/$(lm_name).gz" $lexicon "data/lang_$(lm_name)"
}

# prepare <mic> <corpus>
prepare() {
  local set
  "local/ami_${1%1}_data_prep.sh" "$2" "$1"
  for set in dev eval; do "local/ami_${1%1}_scoring_data_prep.sh" "$2" "$1" $set; done
  for set in train dev eval; do utils/data/modify_speaker_info.sh --seconds-per-spk-max 30 "data/$1/$set"{_orig,}; done
  make_features mfcc "data/$1"/{train,dev,eval}
}

if [ "$stage" -le 0 ]; then
  once data/lang prepare_language "$fisher"
  for mic in "${recorded[@]}"; do once "data/$mic" prepare "$mic" "$corpus"; done
fi

if [ "$stage" -le 1 ]; then
  for mic in "${recorded[@]}"; do
    inputs=("data/$mic/train" data/lang) exp=exp/$mic
    train_gmm mono "${inputs[@]}" "$exp/mono"
    align si "${inputs[@]}" "$exp/mono" "$exp/mono_ali"
    train_gmm deltas 5000 80000 "${inputs[@]}" "$exp/mono_ali" "$exp/tri1"
    align si "${inputs[@]}" "$exp/tri1" "$exp/tri1_ali"
    if $distant; then
      train_gmm lda_mllt --splice-opts "$(splice 3)" 5000 80000 "${inputs[@]}" "$exp/tri1_ali" "$exp/tri2"
    fi
  done
fi

# From here on, $network and $subspaces are option files, $ali has the senones, and $graph goes with it.

# system <mic> <suffix of the test sets> <data> <exp-dir> [options]: trains a network and decodes.
declare -A decodings
system() {
  local set
  train_network --config "$network" "${@:5}" "$3" data/lang "$ali" "$4"
  for set in $test_sets; do
    decode_network "$graph" "data/$1/$set$2" "$4/decode_$set"
    decodings[$1/RESULTS_$set]+=" $4/decode_$set"
  done
}

# students <mic> <suffix of the test sets> <data> <exp-dir> <teacher's data> <teacher-dir> <methods> [options]
students() {
  local method
  system "${@:1:4}" "${@:8}"
  for method in $7; do
    make_targets --config "$subspaces" --method "$method" "$5" "$ali" "$6" "$6_${method}_targets"
    system "${@:1:3}" "$4_$method" --targets "$6_${method}_targets" "${@:8}"
  done
}

if [[ $mics == *ihm* ]]; then
  network=conf/dnn_close.opts subspaces=conf/targets_close.opts ali=exp/ihm/tri1_ali graph=exp/ihm/tri1/graph
  make_graph "data/lang_$(lm_name)" exp/ihm/tri1 $graph
  students ihm "" data/ihm/train exp/ihm/dnn3 data/ihm/train exp/ihm/dnn3 "plain $methods"
fi

if [[ $mics == *ihm* ]] && $smbr; then
  # Approach 1: sMBR after enhancement.
  for method in "" plain $methods; do
    start=exp/ihm/dnn3${method:+_$method}
    for set in $test_sets; do
      run_smbr --decode-name "decode_$set" data/ihm/train data/lang "$start" "$graph" "data/ihm/$set" "${start}_smbr"
      decodings[ihm/RESULTS_$set]+=" ${start}_smbr/decode_$set"
    done
  done

  # Approach 2: the sMBR network is the teacher, and its alignments choose the subspaces.
  teacher=exp/ihm/dnn3_smbr ali=exp/ihm/dnn3_smbr_ali
  realign data/ihm/train data/lang $teacher $ali
  for method in plain $methods; do
    make_targets --config "$subspaces" --method "$method" data/ihm/train $ali $teacher "${teacher}_${method}_targets"
    system ihm "" data/ihm/train "${teacher}_$method" --targets "${teacher}_${method}_targets"
  done
fi

# filterbanks <data> <out-dir>
filterbanks() {
  rm -rf "$2"
  utils/copy_data_dir.sh "$1" "$2"
  rm "$2"/{feats,cmvn}.scp
  make_features fbank "$2"
}

# with_headset_twins <headset data> <distant data> <out-dir>: the distant utterances that a headset has too, and their
# map, utt2close. An id is AMI_meeting_channel_speaker_start_end, and twins differ only in the channel: SDM, and one of
# H00 to H04. The rest are left out, and counted.
with_headset_twins() {
  local map
  map=$(awk '{ key = $1; sub(/_(H0[0-9]|SDM)_/, "_", key) }
    NR == FNR { headset[key] = $1; next } key in headset { print $1, headset[key] }' "$1/utt2spk" "$2/utt2spk")
  [ -n "$map" ] || fail "$2: its utterance ids do not match those of $1"
  rm -rf "$3"
  utils/subset_data_dir.sh --utt-list <(echo "$map") "$2" "$3"
  echo "$map" >"$3/utt2close"
  echo "$0: $(wc -l <"$3/utt2close") of the $(wc -l <"$2/utt2spk") utterances of $2 have a twin in $1"
}

if $distant; then
  network=conf/dnn_distant.opts subspaces=conf/targets_distant.opts
  for set in {ihm,sdm1}/{train,dev,eval}; do once "data/${set}_fbank" filterbanks "data/$set"{,_fbank}; done
  for mic in ihm sdm1; do
    align si data/$mic/train data/lang exp/$mic/tri2 exp/$mic/tri2_si_ali
    make_graph "data/lang_$(lm_name)" exp/$mic/tri2 exp/$mic/tri2/graph
  done

  # Table 6.1: the distant microphone alone.
  ali=exp/sdm1/tri2_si_ali graph=exp/sdm1/tri2/graph
  students sdm1 _fbank data/sdm1/train_fbank exp/sdm1/dnn4 data/sdm1/train_fbank exp/sdm1/dnn4 "$methods"

  # Table 6.2: the senones, the alignments and the teacher are the headsets'.
  ali=exp/ihm/tri2_si_ali graph=exp/ihm/tri2/graph close=data/ihm/train_fbank far=data/sdm1/train_parallel
  map=(--utt-map "$far/utt2close")
  once $far with_headset_twins $close data/sdm1/train_fbank $far
  students ihm _fbank $close exp/ihm/dnn4 $close exp/ihm/dnn4 "$methods"
  students sdm1 _fbank $far exp/sdm1/dnn4_parallel $close exp/ihm/dnn4 "$methods" "${map[@]}"

  # Table 6.4: a front end learns to give the headsets' features, or the distant ones projected on their subspaces.
  network=conf/dnn_joint.opts
  system sdm1 _fbank $far exp/sdm1/dnn5_joint_ihm "${map[@]}" --clean-feats $close
  for method in $methods; do
    fitted=exp/ihm/fbank_$method joint=(sdm1 _fbank "$far")
    # shellcheck disable=SC2086
    step fit_feature_subspaces.sh --nj "$nj" --config conf/projection.opts $projection_opts --method "$method" \
      $close $ali "$fitted"
    step project_features.sh --nj "$nj" "${map[@]}" "$fitted/subspaces.npz" $far $ali "${far}_$method"
    system "${joint[@]}" "exp/sdm1/dnn5_joint_$method" "${map[@]}" --clean-feats "${far}_$method"
    system "${joint[@]}" "exp/sdm1/dnn5_joint_${method}_$method" "${map[@]}" --clean-feats "${far}_$method" \
      --targets "exp/ihm/dnn4_${method}_targets"
  done
fi

for table in "${!decodings[@]}"; do
  read -ra directories <<<"${decodings[$table]}"
  report "exp/$table" "${directories[@]}"
done
