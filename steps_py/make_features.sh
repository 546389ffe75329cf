#!/usr/bin/env bash
# Makes features and CMVN statistics with no Kaldi tool: steps/make_mfcc.sh or make_fbank.sh, then compute_cmvn_stats.sh.
#
# Usage: steps_py/make_features.sh [options] <data> [<log-dir> [<feat-dir>]]
#  e.g.: steps_py/make_features.sh --nj 8 data/train exp/make_mfcc/train mfcc
#   --mfcc-config FILE   (default: conf/mfcc.conf, if there is one)
#   --fbank-config FILE  makes filterbanks (default: conf/fbank.conf, if there is one, with --feature-type fbank)
#   --nj N               (default: 4)

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step make-features "$@"
mfcc_config='' fbank_config='' feature_type=mfcc
take_option fbank_config
[ -z "$fbank_config" ] || feature_type=fbank
take_option mfcc_config
take_option feature_type
take_option write_utt2num_frames # both files are always written
take_option write_utt2dur
expect_arguments 1 3
[[ -z $mfcc_config || $feature_type == mfcc ]] || fail "--mfcc-config is for MFCCs, but the features are $feature_type"

config=$mfcc_config$fbank_config
[[ -n $config || ! -f conf/$feature_type.conf ]] || config=conf/$feature_type.conf
data=${arguments[0]} log_dir=${arguments[1]:-}
options=(--nj=4 "--config=$config" "--feature-type=$feature_type" "--feat-dir=${arguments[2]:-}" "${options[@]}")
arguments=("$data")
run_step
if [[ -n $log_dir && ! $log_dir -ef $data/log ]]; then
  mkdir -p "$log_dir"
  cp "$data"/log/make_features.*.log "$log_dir"
fi
