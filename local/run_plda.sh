#!/usr/bin/env bash
# Trains a mixture of PLDAs on spliced static features, which need no speaker transforms, and decodes with it.
#  e.g.: local/run_plda.sh data/train data/lang exp/tri2b_ali exp/tri2b/graph data/test exp/plda3

# shellcheck source=local/stages.sh
. "$(dirname "$(realpath "$0")")/stages.sh"
usage() { stage_usage train_plda.sh; }
read_stage_arguments "" "$@"

train_model train_plda.sh "$dir" "${others[@]}"
decode_model "$dir/$decode_name"
