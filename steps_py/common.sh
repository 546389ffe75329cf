# shellcheck shell=bash
# Sourced by every step: the manners of Kaldi's steps/*.sh around a kaldi-subspace command.

# shellcheck source=/dev/null
[ -f path.sh ] && . ./path.sh
set -euo pipefail

fail() {
  echo "ERROR (${0##*/}) $*" >&2
  exit 1
}

# The script's opening comment is its usage.
usage() {
  sed -n '2,/^$/s/^# \{0,1\}//p' "$0"
}

# start_step <command> "$@": logs the command line, and splits it into ${options[@]}, each --name=value, and
# ${arguments[@]}. As with Kaldi's parse_options.sh, the options come first and each has a value.
start_step() {
  local name
  step=$1 options=()
  shift
  command -v kaldi-subspace >/dev/null || fail "kaldi-subspace is not on PATH; activate its environment in path.sh"
  if [[ ${1:-} == --help || ${1:-} == -h ]]; then
    usage
    echo
    kaldi-subspace "$step" --help | sed -n '/^options:/,$p'
    exit 0
  fi
  echo "$0 $*"
  while [[ ${1:-} == --* ]]; do
    name=${1%%=*}
    if [[ $1 == *=* ]]; then
      options+=("${name//_/-}=${1#*=}")
    else
      [ $# -gt 1 ] || fail "$1: needs a value"
      options+=("${name//_/-}=$2")
      shift
    fi
    shift
  done
  arguments=("$@")
}

# expect_arguments <fewest> [<most>]
expect_arguments() {
  if [[ ${#arguments[@]} -lt $1 || ${#arguments[@]} -gt ${2:-$1} ]]; then
    usage >&2
    exit 1
  fi
}

# take_option <name>: moves --<name> from ${options[@]} to the variable of that name, which keeps its value otherwise.
take_option() {
  local option rest=()
  for option in "${options[@]}"; do
    if [[ $option == "--${1//_/-}="* ]]; then printf -v "$1" %s "${option#*=}"; else rest+=("$option"); fi
  done
  options=("${rest[@]}")
}

# take_sizes <option>: Kaldi's trainers start with <num-leaves> and a model size. The second becomes <option>.
take_sizes() {
  if [[ ${#arguments[@]} -gt 5 && ${arguments[0]}${arguments[1]} =~ ^[0-9]+$ ]]; then
    echo "$0: the tree is that of the alignments, so <num-leaves> ${arguments[0]} is not used" >&2
    arguments=("${arguments[@]:1}")
  fi
  if [[ ${#arguments[@]} -gt 4 && ${arguments[0]} =~ ^[0-9]+$ ]]; then
    options+=("$1=${arguments[0]}") arguments=("${arguments[@]:1}")
  fi
}

# Kaldi's SGMM trainers take a UBM between <ali-dir> and <exp-dir>.
take_ubm() {
  if [ ${#arguments[@]} -eq 5 ]; then
    options+=("--ubm=${arguments[3]}") arguments=("${arguments[@]:0:3}" "${arguments[4]}")
  fi
}

# Kaldi's steps exit with 1, whatever went wrong.
run_step() {
  kaldi-subspace "$step" "${options[@]}" "${arguments[@]}" || exit 1
}

# A network's training is one job under --cmd, which logs to the last argument's log/job.log.
run_as_one_job() {
  local cmd='' word launcher
  take_option cmd
  if [ -z "$cmd" ]; then
    run_step
    return
  fi
  # The launcher pastes its arguments into a shell script.
  for word in "${options[@]}" "${arguments[@]}"; do
    [[ $word != *[^[:alnum:]_./+@%=:,-]* ]] || fail "$word: ${cmd%% *} cannot take spaces or shell characters"
  done
  read -ra launcher <<<"$cmd"
  "${launcher[@]}" "${arguments[-1]}/log/job.log" kaldi-subspace "$step" "${options[@]}" "${arguments[@]}" || exit 1
}

# Kaldi separates these numbers with spaces.
pass_realign_iters() {
  local realign_iters=
  take_option realign_iters
  [ -z "$realign_iters" ] || options+=("--realign-iters=${realign_iters// /,}")
}

# Kaldi's trainers run as many jobs as made the alignments. The last arguments are <ali-dir> <exp-dir>.
run_trainer() {
  local count=${arguments[-2]}/num_jobs
  pass_realign_iters
  [ ! -f "$count" ] || options=("--nj=$(<"$count")" "${options[@]}")
  run_step
}
