#!/usr/bin/env bash
# Fits each senone's subspace to spliced close-talk features, and leaves them in <exp-dir>/subspaces.npz.
#
# Usage: steps_py/fit_feature_subspaces.sh [options] <data> <ali-dir> <exp-dir>
#  e.g.: steps_py/fit_feature_subspaces.sh --method dictionary data/train exp/tri1_ali exp/feature_atoms

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step fit-feature-subspaces "$@"
expect_arguments 3
mkdir -p "${arguments[2]}"
arguments[2]+=/subspaces.npz
run_step
