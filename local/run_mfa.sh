#!/usr/bin/env bash
# Trains a mixture of factor analysers on a GMM system's alignments, and decodes with it.
#  e.g.: local/run_mfa.sh --transform-dir exp/tri3b/decode \
#          data/train data/lang exp/tri3b_ali exp/tri3b/graph data/test exp/mfa4

# shellcheck source=local/stages.sh
. "$(dirname "$(realpath "$0")")/stages.sh"
usage() { stage_usage train_mfa.sh; }
read_stage_arguments "" "$@"

train_model train_mfa.sh "$dir" "${others[@]}"
decode_model "$dir/$decode_name"
