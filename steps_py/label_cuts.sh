#!/usr/bin/env bash
# Puts alignments and soft targets on a lhotse cut set, as <out-dir>/cuts.jsonl.gz.
#
# Usage: steps_py/label_cuts.sh [options] <cuts> <out-dir>
#  e.g.: steps_py/label_cuts.sh --ali-dir exp/tri3_ali --targets exp/dnn4_pca_targets manifests/train/cuts.jsonl.gz manifests/labelled

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step label-cuts "$@"
expect_arguments 2
run_step
