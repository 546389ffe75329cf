#!/usr/bin/env bash
# Trains a Bayesian sensing HMM, and decodes with it: as it is, with MLLR, and with a share of its bases pruned.
#  e.g.: local/run_bshmm.sh --transform-dir exp/tri3b/decode \
#          data/train data/lang exp/tri3b_ali exp/tri3b/graph data/test exp/bshmm4

# shellcheck source=local/stages.sh
. "$(dirname "$(realpath "$0")")/stages.sh"
usage() {
  stage_usage train_bshmm.sh \
    "  --mllr true|false    also decode with MLLR (default: true)
  --prune-share X      makes <exp-dir>_pruned; 0 does not (default: 0.5)"
}
mllr=true prune_share=0.5
read_stage_arguments "mllr prune_share" "$@"
[[ $mllr == true || $mllr == false ]] || fail "--mllr must be true or false, not $mllr"

train_model train_bshmm.sh "$dir" "${others[@]}"
decode_model "$dir/$decode_name"
if $mllr; then
  decode_model "$dir/${decode_name}_mllr" --use-mllr true --supervision-dir "$dir/$decode_name"
fi
if [ "$prune_share" != 0 ]; then
  train_model train_bshmm.sh "${dir%/}_pruned" --init-model "$dir" --prune-share "$prune_share"
  decode_model "${dir%/}_pruned/$decode_name"
fi
