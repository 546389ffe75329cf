# shellcheck shell=bash
# Sourced by the stages, each of which defines usage().

# shellcheck source=/dev/null
[ -f path.sh ] && . ./path.sh
set -euo pipefail
trap '[ $? -ne 2 ] || exit 1' EXIT # kaldi-subspace ends a wrong command line with 2, and Kaldi's scripts with 1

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
  if [[ $# -gt $count && $1 != --* ]]; then usage >&2; exit 1; fi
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
  if [[ $# -ne $count || ${1:-} == --* ]]; then usage >&2; exit 1; fi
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
