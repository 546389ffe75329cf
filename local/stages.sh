# shellcheck shell=bash
# Sourced by the stages that train a model and decode with it, and by the recipes: work that is done only once.

# shellcheck source=local/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"
steps_py=$(dirname "${BASH_SOURCE[0]}")/../steps_py
[ ! "$steps_py" -ef steps_py ] || steps_py=steps_py

# signature <out-dir> <command...>: the words of the command but --nj and --cmd, which change no result, and the size
# and time of the files that it reads.
signature() {
  local out=$1 word path file paths
  shift
  while [ $# -gt 0 ]; do
    word=$1
    shift
    if [[ $word == --nj || $word == --cmd ]]; then shift; continue; fi
    echo "$word"
    IFS=, read -ra paths <<<"${word#--*=}"
    for path in "${paths[@]}"; do
      [ ! "$path" -ef "$out" ] || continue
      for file in "$path" "$path"/{feats.scp,cmvn.scp,text,G.fst,HCLG.fst,final.mdl,ali.1.gz,trans.1,targets.scp} \
        "$path"/{final.nnet,0.trans_mdl,lat.scp,lat.1.gz}; do
        [ ! -f "$file" ] || [[ $file == *.sh ]] || stat -L -c '%n %s %y' "$file"
      done
    done
  done
}

# once <out-dir> <command...>: runs the command, unless it has finished with the same signature.
once() {
  local stamp=$1/.done before
  before=$(signature "$@")
  if [[ -f $stamp && $(<"$stamp") == "$before" ]]; then
    echo "${0##*/}: $1 is up to date"
    return
  fi
  rm -f "$stamp"
  "${@:2}"
  mkdir -p "$1"
  echo "$before" >"$stamp"
}

# step <script> <options and arguments...>: a step of steps_py, whose last argument is its output, done once.
step() {
  once "${*: -1}" "$steps_py/$1" "${@:2}"
}

# read_stage_arguments "<further option names>" "$@": the command line of run_mfa.sh and its kin.
# shellcheck disable=SC2034
read_stage_arguments() {
  nj=4 cmd='' decode_cmd='' transform_dir='' decode_opts='' decode_name=decode
  read_arguments 6 "nj cmd decode_cmd transform_dir decode_opts decode_name $1" "${@:2}"
  graph=${arguments[3]} test_data=${arguments[4]} dir=${arguments[5]}
  local path
  for path in "$graph/HCLG.fst" "$test_data/feats.scp" ${transform_dir:+"$transform_dir"}; do
    [ -e "$path" ] || fail "$path: not found"
  done
}

# stage_usage <trainer> [<lines about further options>]
stage_usage() {
  cat <<END
Usage: $0 [options] <data> <lang> <ali-dir> <graph-dir> <test-data> <exp-dir>
<graph-dir> is that of the model which made <ali-dir>. Finished work is kept, unless its options or inputs change.
Options:
  --transform-dir DIR  the test speakers' transforms, for a speaker-adapted model (default: none)
  --decode-opts OPTS   for steps_py/decode.sh (default: none)
  --decode-name NAME   the decode directory in <exp-dir> (default: decode)
  --nj N               (default: 4)
  --cmd CMD            run.pl, queue.pl or slurm.pl (default: local processes)
  --decode-cmd CMD     (default: --cmd)${2:+
$2}
Every other option goes to steps_py/$1.
END
}

# train_model <script> <exp-dir> [options]
train_model() {
  step "$1" --nj "$nj" --cmd "$cmd" "${@:3}" "${arguments[@]:0:3}" "$2"
}

# decode_model <decode-dir> [options]
decode_model() {
  local extra
  read -ra extra <<<"$decode_opts"
  step decode.sh --nj "$nj" --cmd "${decode_cmd:-$cmd}" --model-dir "$(dirname "$1")" \
    --transform-dir "$transform_dir" "${extra[@]}" "${@:2}" "$graph" "$test_data" "$1"
}
