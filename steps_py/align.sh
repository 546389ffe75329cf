#!/usr/bin/env bash
# Aligns with any of our models, or with Kaldi's GMM or SGMM2. It is called like steps/align_si.sh.
#
# Usage: steps_py/align.sh [options] <data> <lang> <model-dir> <ali-dir>
#  e.g.: steps_py/align.sh --nj 8 data/train data/lang exp/mfa4 exp/mfa4_ali
#   --use-graphs true|false  true is --graphs stored (default: false)
#   --scale-opts OPTS        Kaldi's --acoustic-scale, --transition-scale and --self-loop-scale (default: none)
#   --nj N                   (default: 4)

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step align "$@"
use_graphs=false scale_opts=
for name in use_graphs scale_opts use_gselect; do take_option $name; done
expect_arguments 4
read -ra scales <<<"${scale_opts//--acoustic-scale/--acwt}"
options=(--nj=4 "${scales[@]}" "${options[@]}")
[ "$use_graphs" != true ] || options+=(--graphs=stored)
run_step
