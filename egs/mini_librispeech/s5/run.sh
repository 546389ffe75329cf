#!/usr/bin/env bash
# Mini LibriSpeech, 5 hours of read English: from audio to every family's error rate, in exp/RESULTS.
#
# Usage: KALDI_ROOT=<kaldi> ./run.sh [options]
#   --corpus DIR       holds LibriSpeech/{train-clean-5,dev-clean-2}, and the lexicon, vocabulary and pruned trigrams
#                      of OpenSLR 11, as the stock recipe leaves them (default: download them)
#   --families LIST    (default: "mfa sgmm bshmm plda smm nnet")
#   --num-gauss N      of the UBM (default: auto)

cd "$(dirname "$0")" || exit 1
# shellcheck source=egs/common/recipe.sh
. ../../common/recipe.sh
# shellcheck source=egs/common/families.sh
. "$common/families.sh"
num_gauss=auto
start_recipe mini_librispeech/s5 "families num_gauss" "$@"
train=data/train_clean_5 test=data/dev_clean_2 ali=exp/tri3b_ali_train_clean_5
graph=exp/tri3b/graph_tgsmall baseline=exp/tri3b/decode_tgsmall_dev_clean_2

if [ "$stage" -le 0 ]; then
  need_programs flac local/data_prep.sh
  if [ -z "$corpus" ]; then
    need_programs wget
  else
    need_corpus "Mini LibriSpeech" LibriSpeech/{train-clean-5,dev-clean-2} librispeech-{lexicon,vocab}.txt \
      3-gram.pruned.{1,3}e-7.arpa.gz
  fi
fi
need_families
check_needs $train $test data/lang $ali exp/tri3b $graph $baseline

download() {
  local part
  mkdir -p corpus data/local/lm
  for part in dev-clean-2 train-clean-5; do
    local/download_and_untar.sh "$PWD/corpus" www.openslr.org/resources/31 $part
  done
  local/download_lm.sh www.openslr.org/resources/11 "$PWD/corpus" data/local/lm
}

prepare() {
  local lm=data/local/lm
  rm -rf data/lang data/lang_test_* data/local/dict
  mkdir -p $lm
  ln -sf "$1"/librispeech-{lexicon,vocab}.txt $lm
  ln -sf "$1/3-gram.pruned.3e-7.arpa.gz" $lm/lm_tgsmall.arpa.gz
  ln -sf "$1/3-gram.pruned.1e-7.arpa.gz" $lm/lm_tgmed.arpa.gz
  local/data_prep.sh "$1/LibriSpeech/train-clean-5" $train
  local/data_prep.sh "$1/LibriSpeech/dev-clean-2" $test
  local/prepare_dict.sh --stage 3 $lm $lm data/local/dict
  utils/prepare_lang.sh data/local/dict "<UNK>" data/local/lang_tmp data/lang
  local/format_lms.sh --src-dir data/lang $lm
  make_features mfcc $train $test
}

if [ "$stage" -le 0 ]; then
  [ -n "$corpus" ] || once corpus download
  once data prepare "${corpus:-$PWD/corpus}"
fi

# The stock recipe also estimates pronunciation probabilities, so the GMM of a reused run is not quite this one.
if [ "$stage" -le 1 ]; then
  subset --shortest $train 500 data/train_500short
  train_gmm mono --boost-silence 1.25 data/train_500short data/lang exp/mono
  align si --boost-silence 1.25 $train data/lang exp/mono exp/mono_ali_train_clean_5
  train_gmm deltas --boost-silence 1.25 2000 10000 $train data/lang exp/mono_ali_train_clean_5 exp/tri1
  align si $train data/lang exp/tri1 exp/tri1_ali_train_clean_5
  train_gmm lda_mllt --splice-opts "$(splice 3)" 2500 15000 $train data/lang exp/tri1_ali_train_clean_5 exp/tri2b
  align si $train data/lang exp/tri2b exp/tri2b_ali_train_clean_5
  train_gmm sat 2500 15000 $train data/lang exp/tri2b_ali_train_clean_5 exp/tri3b
  align fmllr $train data/lang exp/tri3b $ali
  make_graph data/lang_test_tgsmall exp/tri3b $graph
  decode_gmm decode_fmllr $graph $test $baseline
fi

ensure_scored $graph $test $baseline
run_families $train data/lang $ali $graph $test $baseline
