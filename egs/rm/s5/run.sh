#!/usr/bin/env bash
# Resource Management: the MFA paper's comparison of a GMM, an SGMM and an MFA (Zhang, Li and Zhang, 2013), and a
# Bayesian sensing HMM (Saon and Chien, 2011). The table goes to exp/RESULTS.
#
# Usage: KALDI_ROOT=<kaldi> ./run.sh [options]
#   --corpus DIR       LDC93S3A's rm_comp, which holds rm1_audio1 and rm1_audio2
#   --num-gauss N      of the UBM that the SGMM and the MFA share (default: 400)

cd "$(dirname "$0")" || exit 1
# shellcheck source=egs/common/recipe.sh
. ../../common/recipe.sh
num_gauss=400
start_recipe rm/s5 num_gauss "$@"
decode_config=conf/decode.config

if [ "$stage" -le 0 ]; then
  need_corpus "Resource Management" rm1_audio1 rm1_audio2
  need_programs "$KALDI_ROOT/tools/sph2pipe_v2.5/sph2pipe"
fi
check_needs data/{train,test,lang} exp/tri3b{,_ali,/graph,/decode}

prepare() {
  local tests=(data/test_{mar87,oct87,feb89,oct89,feb91,sep92})
  local/rm_data_prep.sh "$1"
  utils/prepare_lang.sh data/local/dict '!SIL' data/local/lang data/lang
  local/rm_prepare_grammar.sh
  make_features mfcc data/train "${tests[@]}"
  utils/combine_data.sh data/test "${tests[@]}"
  steps/compute_cmvn_stats.sh data/test
}

if [ "$stage" -le 0 ]; then
  once data prepare "$corpus"
fi

if [ "$stage" -le 1 ]; then
  subset data/train 1000 data/train.1k
  train_gmm mono data/train.1k data/lang exp/mono
  align si data/train data/lang exp/mono exp/mono_ali
  train_gmm deltas 1800 9000 data/train data/lang exp/mono_ali exp/tri1
  align si data/train data/lang exp/tri1 exp/tri1_ali
  train_gmm lda_mllt --splice-opts "$(splice 3)" 1800 9000 data/train data/lang exp/tri1_ali exp/tri2b
  align si data/train data/lang exp/tri2b exp/tri2b_ali
  train_gmm sat 1800 9000 data/train data/lang exp/tri2b_ali exp/tri3b
  make_graph data/lang exp/tri3b exp/tri3b/graph
  decode_gmm decode_fmllr exp/tri3b/graph data/test exp/tri3b/decode
  align fmllr data/train data/lang exp/tri3b exp/tri3b_ali
fi

ensure_scored exp/tri3b/graph data/test exp/tri3b/decode
adapted=(--transform-dir exp/tri3b/decode data/train data/lang exp/tri3b_ali exp/tri3b/graph data/test)
train_ubm data/train data/lang exp/tri3b_ali exp/ubm4
run_family sgmm --config conf/sgmm.opts --ubm exp/ubm4/final.ubm "${adapted[@]}" exp/sgmm4
run_family mfa --config conf/mfa.opts --ubm exp/ubm4/final.ubm "${adapted[@]}" exp/mfa4
run_family bshmm --config conf/bshmm.opts --prune-share 0.5 "${adapted[@]}" exp/bshmm4
decodings=(exp/{tri3b,sgmm4,mfa4,bshmm4}/decode exp/bshmm4/decode_mllr exp/bshmm4_pruned/decode)

for model in sgmm4 mfa4 bshmm4 bshmm4_pruned; do
  run_mmi data/train data/lang exp/$model exp/tri3b/graph data/test --transform-dir exp/tri3b/decode --num-iters 3
done
report exp/RESULTS "${decodings[@]}"
