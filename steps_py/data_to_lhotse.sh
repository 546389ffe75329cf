#!/usr/bin/env bash
# Describes a data directory as lhotse's recordings, supervisions and cuts.
#
# Usage: steps_py/data_to_lhotse.sh [options] <data> <manifest-dir>
#  e.g.: steps_py/data_to_lhotse.sh data/train manifests/train

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step data-to-lhotse "$@"
expect_arguments 2
run_step
