#!/usr/bin/env bash
# Switchboard: PLDA against a GMM and an SGMM, with no speaker adaptation, at 33 hours and at 300 (Lu and Renals, 2014,
# tables II and III). The tables go to exp/33h/RESULTS and exp/300h/RESULTS.
#
# Usage: KALDI_ROOT=<kaldi> ./run.sh [options]
#   --corpus DIR       Switchboard-1 (LDC97S62)
#   --eval2000 DIR     the test speech, hub5e_00 of LDC2002S09
#   --eval2000-text DIR  its transcripts (LDC2002T43)
#   --hours LIST       (default: "33 300")
#   --num-gauss N      of the SGMM's UBM (default: 400)

cd "$(dirname "$0")" || exit 1
# shellcheck source=egs/common/recipe.sh
. ../../common/recipe.sh
eval2000='' eval2000_text='' hours="33 300" num_gauss=400
start_recipe swbd/s5c "eval2000 eval2000_text hours num_gauss" "$@"
scorer=local decode_config=conf/decode.config lang=data/lang_nosp

for amount in $hours; do
  [[ $amount == 33 || $amount == 300 ]] || fail "--hours: the paper has 33 and 300, not $amount"
done
if [ "$stage" -le 0 ]; then
  need_corpus Switchboard-1 .
  eval2000=$(from_caller "${eval2000:-hub5e_00}") eval2000_text=$(from_caller "${eval2000_text:-LDC2002T43}")
  need_files --eval2000 "$eval2000/english"
  need_files --eval2000-text "$eval2000_text/reference"
  need_programs "$KALDI_ROOT/tools/sph2pipe_v2.5/sph2pipe" ngram-count change-lm-vocab
fi
need_programs "$KALDI_ROOT/tools/sctk/bin/hubscr.pl"
check_needs data/{train_nodup,eval2000} $lang ${lang}_sw1_tg exp/tri2

prepare() {
  local dict=data/local/dict_nosp
  local/swbd1_data_download.sh "$1"
  local/swbd1_prepare_dict.sh
  local/swbd1_data_prep.sh "$1"
  utils/prepare_lang.sh $dict "<unk>" data/local/lang_nosp $lang
  local/swbd1_train_lms.sh data/local/train/text $dict/lexicon.txt data/local/lm
  utils/format_lm_sri.sh --srilm-opts "-subset -prune-lowprobs -unk -tolower -order 3" \
    $lang data/local/lm/sw1.o3g.kn.gz $dict/lexicon.txt ${lang}_sw1_tg
  local/eval2000_data_prep.sh "$2" "$3"
  make_features mfcc data/{train,eval2000}
}

if [ "$stage" -le 0 ]; then
  once data prepare "$corpus" "$eval2000" "$eval2000_text"
fi

if [ "$stage" -le 1 ]; then
  total=$(wc -l <data/train/utt2spk) # the first 4,000 utterances are the stock recipe's development set
  subset --last data/train $((total > 8000 ? total - 4000 : total)) data/train_nodev
  subset --shortest data/train_nodev 100000 data/train_100kshort
  subset data/train_100kshort 30000 data/train_30kshort
  subset --first data/train_nodev 100000 data/train_100k
  once data/train_100k_nodup utils/data/remove_dup_utts.sh 200 data/train_100k{,_nodup}
  once data/train_nodup utils/data/remove_dup_utts.sh 300 data/train_{nodev,nodup}
  train_gmm mono data/train_30kshort $lang exp/mono
  align si data/train_100k_nodup $lang exp/mono exp/mono_ali
  train_gmm deltas 3200 30000 data/train_100k_nodup $lang exp/mono_ali exp/tri1
  align si data/train_100k_nodup $lang exp/tri1 exp/tri1_ali
  train_gmm deltas 4000 70000 data/train_100k_nodup $lang exp/tri1_ali exp/tri2
fi

# gmm <deltas|lda_mllt> <ali-dir> [options]: trains $exp/<kind>, decodes with it, and aligns.
gmm() {
  train_gmm "$1" "${@:3}" "$leaves" "$gaussians" "$data" $lang "$2" "$exp/$1"
  make_graph ${lang}_sw1_tg "$exp/$1" "$exp/$1/graph"
  decode_gmm decode "$exp/$1/graph" data/eval2000 "$exp/$1/decode"
  align si "$data" $lang "$exp/$1" "$exp/$1_ali"
  decodings+=("$exp/$1/decode")
}

# plda <name> <frames of input> [options]
plda() {
  run_family plda --config conf/plda.opts --splice $(($2 / 2)) "${@:3}" \
    "$data" $lang "$exp/lda_mllt_ali" "$exp/lda_mllt/graph" data/eval2000 "$exp/plda_$1$2"
  decodings+=("$exp/plda_$1$2/decode")
}

for amount in $hours; do
  exp=exp/${amount}h decodings=()
  if [ "$amount" = 33 ]; then
    data=data/train_33h leaves=2400 gaussians=30000 context=4 substates=20000
    subset_hours data/train_nodup 33 $data
  else
    data=data/train_nodup leaves=8000 gaussians=200000 context=3 substates=120000
  fi
  align si $data $lang exp/tri2 "$exp/tri2_ali"
  gmm deltas "$exp/tri2_ali"
  gmm lda_mllt "$exp/deltas_ali" --splice-opts "$(splice $context)"

  train_ubm $data $lang "$exp/deltas_ali" "$exp/ubm"
  run_family sgmm --phn-dim 40 --num-substates $substates --ubm "$exp/ubm/final.ubm" \
    $data $lang "$exp/deltas_ali" "$exp/deltas/graph" data/eval2000 "$exp/sgmm"
  decodings+=("$exp/sgmm/decode")

  if [ "$amount" = 33 ]; then
    for frames in 5 7 9; do plda point $frames --likelihood point; done
    for frames in 5 7 9 11; do plda static $frames; done
    for frames in 3 5; do plda deltas $frames --deltas true; done
  else
    plda static 9
  fi
  report "$exp/RESULTS" "${decodings[@]}"
done
