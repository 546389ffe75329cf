#!/usr/bin/env bash
# AMI meetings: students of low-rank and sparse soft targets (Dighe, 2019). On the headsets, table 5.6; on one distant
# microphone, tables 6.1 and 6.2; all with cross-entropy. The tables go to exp/<mic>/RESULTS_{dev,eval}.
#
# Usage: KALDI_ROOT=<kaldi> ./run.sh [options]
#   --corpus DIR       the meetings' audio, as local/ami_download.sh leaves it
#   --fisher DIR       Fisher's transcripts (LDC2004T19), for the language model (default: do without)
#   --mics LIST        (default: "ihm sdm1")
#   --test-sets LIST   (default: "dev eval")
#   --methods LIST     the enhanced targets (default: "pca dictionary")

cd "$(dirname "$0")" || exit 1
# shellcheck source=egs/common/recipe.sh
. ../../common/recipe.sh
fisher='' mics="ihm sdm1" test_sets="dev eval" methods="pca dictionary"
start_recipe ami/s5 "fisher mics test_sets methods" "$@"
scorer=local decode_config=conf/decode_dnn.conf

for mic in $mics; do [[ $mic == ihm || $mic == sdm1 ]] || fail "--mics: expected ihm or sdm1, not $mic"; done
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
finished=(data/lang "data/lang_$(lm_name)" exp/ihm/{tri2a,tri2_ali})
for mic in "${recorded[@]}"; do
  finished+=("data/$mic"/{train,dev,eval})
  if $distant; then finished+=("exp/$mic/tri3a"); fi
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
  local set source=("$2")
  [ "$1" = ihm ] || source+=(1)
  "local/ami_${1%1}_data_prep.sh" "${source[@]}"
  for set in dev eval; do "local/ami_${1%1}_scoring_data_prep.sh" "${source[@]}" $set; done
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
    train_gmm deltas 5000 80000 "${inputs[@]}" "$exp/tri1_ali" "$exp/tri2a"
    align si "${inputs[@]}" "$exp/tri2a" "$exp/tri2_ali"
    if $distant; then
      train_gmm lda_mllt --splice-opts "$(splice 3)" 5000 80000 "${inputs[@]}" "$exp/tri2_ali" "$exp/tri3a"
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

# students <mic> <suffix of the test sets> <data> <exp-dir> <teacher's data> <teacher-dir> <methods>
students() {
  local method
  system "${@:1:4}"
  for method in $7; do
    make_targets --config "$subspaces" --method "$method" "$5" "$ali" "$6" "$6_${method}_targets"
    system "${@:1:3}" "$4_$method" --targets "$6_${method}_targets"
  done
}

if [[ $mics == *ihm* ]]; then
  network=conf/dnn_close.opts subspaces=conf/targets_close.opts ali=exp/ihm/tri2_ali graph=exp/ihm/tri2a/graph
  make_graph "data/lang_$(lm_name)" exp/ihm/tri2a $graph
  students ihm "" data/ihm/train exp/ihm/dnn3 data/ihm/train exp/ihm/dnn3 "plain $methods"
fi

# filterbanks <data> <out-dir>
filterbanks() {
  rm -rf "$2"
  utils/copy_data_dir.sh "$1" "$2"
  rm "$2"/{feats,cmvn}.scp
  make_features fbank "$2"
}

# without_lda <ali-dir> <out-dir>: the same alignments, for networks whose inputs have deltas and no LDA.
without_lda() {
  rm -rf "$2"
  mkdir -p "$2"
  ln -sr "$1"/{ali.*.gz,num_jobs,final.mdl,tree,phones.txt,cmvn_opts} "$2"
}

# with_headset_ids <headset data> <distant data> <out-dir>. An id is AMI_meeting_channel_speaker_start_end, and the
# two microphones differ only in the channel. An utterance that no headset has is left out, and counted.
with_headset_ids() {
  local file
  rm -rf "$3"
  mkdir -p "$3"
  for file in feats.scp utt2spk text; do
    awk '{ key = $1; sub(/_(H[0-9]+|SDM)_/, "_", key) }
      NR == FNR { headset[key] = $1; next } key in headset { $1 = headset[key]; print }' "$1/utt2spk" "$2/$file" |
      sort >"$3/$file"
  done
  echo "$0: $(wc -l <"$3/utt2spk") of the $(wc -l <"$2/utt2spk") utterances of $2 have a twin in $1"
  [ -s "$3/utt2spk" ] || fail "$2: its utterance ids do not match those of $1"
  cp "$2/cmvn.scp" "$3"
  utils/utt2spk_to_spk2utt.pl "$3/utt2spk" >"$3/spk2utt"
}

if $distant; then
  network=conf/dnn_distant.opts subspaces=conf/targets_distant.opts
  for set in ihm/train sdm1/{train,dev,eval}; do once "data/${set}_fbank" filterbanks "data/$set"{,_fbank}; done
  for mic in ihm sdm1; do
    align si data/$mic/train data/lang exp/$mic/tri3a exp/$mic/tri3a_si_ali
    once exp/$mic/tri3a_fbank_ali without_lda exp/$mic/tri3a_{si,fbank}_ali
    make_graph "data/lang_$(lm_name)" exp/$mic/tri3a exp/$mic/tri3a/graph
  done

  # Table 6.1: the distant microphone alone.
  ali=exp/sdm1/tri3a_fbank_ali graph=exp/sdm1/tri3a/graph
  students sdm1 _fbank data/sdm1/train_fbank exp/sdm1/dnn4 data/sdm1/train_fbank exp/sdm1/dnn4 "$methods"

  # Table 6.2: the senones, the alignments and the teacher are the headsets'.
  ali=exp/ihm/tri3a_fbank_ali graph=exp/ihm/tri3a/graph
  once data/sdm1/train_parallel with_headset_ids data/{ihm,sdm1}/train_fbank data/sdm1/train_parallel
  train_network --config $network data/ihm/train_fbank data/lang $ali exp/ihm/dnn4
  students sdm1 _fbank data/sdm1/train_parallel exp/sdm1/dnn4_parallel data/ihm/train_fbank exp/ihm/dnn4 "$methods"
fi

for table in "${!decodings[@]}"; do
  read -ra directories <<<"${decodings[$table]}"
  report "exp/$table" "${directories[@]}"
done
