#!/usr/bin/env bash
# Makes denominator lattices with any model. It is called like steps/make_denlats.sh.
#
# Usage: steps_py/make_denlats.sh [options] <data> <lang> <model-dir> <denlat-dir>
#  e.g.: steps_py/make_denlats.sh --nj 8 data/train data/lang exp/mfa4_ali exp/mfa4_denlats
#   --sub-split N, --num-threads N, --max-mem N  accepted and not used; raise --nj instead
#   --nj N                                       (default: 4)

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step make-denlats "$@"
for name in sub_split num_threads max_mem parallel_opts; do take_option $name; done
expect_arguments 4
options=(--nj=4 "${options[@]}")
run_step
