#!/usr/bin/env bash
# Makes a data directory from lhotse's manifests, with the cuts' features.
#
# Usage: steps_py/lhotse_to_data.sh [options] (<cuts> | <recordings> <supervisions>) <data>
#  e.g.: steps_py/lhotse_to_data.sh manifests/cuts_train.jsonl.gz data/train

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step lhotse-to-data "$@"
expect_arguments 2 3
run_step
