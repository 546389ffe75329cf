# shellcheck shell=bash
# Sourced by the scripts that train Kaldi's students.

# shellcheck source=local/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/../common.sh"

kaldi_has_cuda() {
  cuda-compiled 2>/dev/null
}

# hold_out_speakers <data> <targets-dir> <share> <dir>: splits the utterances that have targets into <dir>/train
# and <dir>/held_out. The held-out speakers are evenly spaced.
hold_out_speakers() {
  local data=$1 targets=$2 share=$3 dir=$4
  rm -rf "$dir/all" "$dir/train" "$dir/held_out"
  mkdir -p "$dir"
  utils/filter_scp.pl "$targets/targets.scp" "$data/feats.scp" >"$dir/utts"
  utils/subset_data_dir.sh --utt-list "$dir/utts" "$data" "$dir/all"
  [ "$(wc -l <"$dir/all/spk2utt")" -gt 1 ] || fail "$data: has one speaker, and Kaldi's trainers need one held out"
  awk -v share="$share" '{ speaker[NR - 1] = $1 } END {
    count = int(share * NR + 0.5); if (count < 1) count = 1; if (count >= NR) count = NR - 1
    for (i = 0; i < count; i++) print speaker[int((2 * i + 1) * NR / (2 * count))]
  }' "$dir/all/spk2utt" >"$dir/held_out.spk"
  utils/filter_scp.pl --exclude "$dir/held_out.spk" "$dir/all/spk2utt" >"$dir/train.spk"
  utils/subset_data_dir.sh --spk-list "$dir/train.spk" "$dir/all" "$dir/train"
  utils/subset_data_dir.sh --spk-list "$dir/held_out.spk" "$dir/all" "$dir/held_out"
}

num_pdfs_of() {
  tree-info --print-args=false "$1/tree" | awk '$1 == "num-pdfs" { print $2 }'
}

# prior_counts <targets-dir>: its counts, with the average for a pdf that was never a target. Divided by a count
# of 0.5, that pdf's small posterior can win whole utterances.
prior_counts() {
  awk '{
    for (i = 2; i < NF; i++) total += $i
    for (i = 2; i < NF; i++) if ($i <= 0.5) $i = total / (NF - 2)
    print
  }' "$1/counts"
}
