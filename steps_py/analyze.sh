#!/usr/bin/env bash
# Measures a model's information and ranks on aligned speech, for kaldi-subspace report and compare-analyses.
#
# Usage: steps_py/analyze.sh [options] <data> <ali-dir> <model-dir> <analysis-dir>
#  e.g.: steps_py/analyze.sh data/dev exp/tri3b_ali_dev exp/mfa4 exp/analysis/mfa4
#   --cmd CMD  is taken and not used: the analysis is one process, with --nj threads for the ranks

# shellcheck source=steps_py/common.sh
. "$(dirname "$(realpath "$0")")/common.sh"
start_step analyze "$@"
take_option cmd
expect_arguments 4
run_step
