# shellcheck shell=bash
# Sourced by the student scripts, each of which defines usage().

# shellcheck source=/dev/null
[ -f path.sh ] && . ./path.sh
set -euo pipefail

fail() {
  echo "ERROR (${0##*/}) $*" >&2
  exit 1
}

# read_arguments <count> "<names>" "$@": an option among <names> sets the variable of that name, and the rest
# are kept in ${others[@]} for another program. The last <count> words are ${arguments[@]}.
read_arguments() {
  local count=$1 names=" $2 " name
  shift 2
  others=()
  if [[ ${1:-} == --help || ${1:-} == -h ]]; then usage; exit 0; fi
  if [[ $# -gt $count && $1 != --* ]]; then usage >&2; exit 2; fi
  while [ $# -gt "$count" ]; do
    name=${1%%=*}; name=${name#--}; name=${name//-/_}
    if [[ $1 != --* || $names != *" $name "* ]]; then
      others+=("$1")
    elif [[ $1 == *=* ]]; then
      printf -v "$name" %s "${1#*=}"
    else
      [ $# -gt 1 ] || fail "$1: needs a value"
      shift
      printf -v "$name" %s "$1"
    fi
    shift
  done
  if [[ $# -ne $count || ${1:-} == --* ]]; then usage >&2; exit 2; fi
  # shellcheck disable=SC2034
  arguments=("$@")
}

# Kaldi's scripts paste paths into shell commands, and replace JOB in them.
need_plain_paths() {
  local path
  for path in "$@"; do
    if [[ $path == *[^[:alnum:]_./+@%=-]* || $path == *JOB* ]]; then
      fail "$path: Kaldi's scripts cannot take a path with spaces, shell characters or 'JOB' in it"
    fi
  done
}

# need_kaldi <script> <tool>
need_kaldi() {
  [[ -e $1 && -d utils ]] || fail "$1: not found; run this from a Kaldi recipe directory, which has steps/ and utils/"
  command -v "$2" >/dev/null || fail "$2 is not on PATH; set KALDI_ROOT in path.sh"
}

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
