#!/usr/bin/env bash
# Trains a subspace GMM on a GMM system's alignments, and decodes with it. With --spk-dim, decoding estimates each
# speaker's vector.
#  e.g.: local/run_sgmm.sh --transform-dir exp/tri3b/decode \
#          data/train data/lang exp/tri3b_ali exp/tri3b/graph data/test exp/sgmm4

# shellcheck source=local/stages.sh
. "$(dirname "$(realpath "$0")")/stages.sh"
usage() { stage_usage train_sgmm.sh; }
read_stage_arguments "" "$@"

train_model train_sgmm.sh "$dir" "${others[@]}"
decode_model "$dir/$decode_name"
