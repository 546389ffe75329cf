#!/usr/bin/env bash
# Decodes with any of our models, and scores. It is called like steps/decode.sh.
#
# Usage: steps_py/decode.sh [options] <graph-dir> <data> <decode-dir>
#  e.g.: steps_py/decode.sh --transform-dir exp/tri3b/decode exp/tri3b/graph data/test exp/mfa4/decode
#   --config FILE           Kaldi's conf/decode.config, or a file of the options below (default: none)
#   --scorer local|builtin  the recipe's local/score.sh, or ours (default: local, if there is one)
#   --scoring-opts OPTS     for the scorer (default: none)
#   --model FILE            a model outside the parent of <decode-dir> (default: none)
#   --nj N                  (default: 4)

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step decode "$@"
config='' scoring_opts='' model='' num_threads=1 cmd='' skip_scoring=false scorer=builtin
[ ! -x local/score.sh ] || scorer=local

# A Kaldi config is shell code, which also holds settings for other scripts, such as first_beam.
take_option config
if [ -n "$config" ]; then
  [ -f "$config" ] || fail "$config: no such file"
  if grep -q '^[[:space:]]*--' "$config"; then
    options=("--config=$config" "${options[@]}")
  else
    # shellcheck source=/dev/null
    . "$config"
    for name in acwt beam lattice_beam max_active min_active nj; do
      [ ! -v $name ] || options=("--${name//_/-}=${!name}" "${options[@]}")
    done
  fi
fi

for name in scorer scoring_opts model num_threads parallel_opts cmd; do take_option $name; done
expect_arguments 3
[[ $scorer == local || $scorer == builtin ]] || fail "--scorer must be local or builtin, not $scorer"
[[ -z $model || $model == *.mdl ]] || fail "--model $model: the name must end in .mdl"
[ "$num_threads" = 1 ] || echo "$0: each job has one thread, so raise --nj in place of --num-threads" >&2
[ -z "$model" ] || options+=("--model-dir=$(dirname "$model")" "--iter=$(basename "$model" .mdl)")
read -ra for_scoring <<<"$scoring_opts"
options=(--nj=4 "--cmd=$cmd" "${options[@]}")

if [ "$scorer" = builtin ]; then
  options+=("${for_scoring[@]}")
  run_step
  exit
fi

[ -x local/score.sh ] || fail "local/score.sh: not found, or not executable; --scorer builtin needs none"
for path in "${arguments[@]}"; do
  [[ $path != *[^[:alnum:]_./+@%=-]* ]] ||
    fail "$path: local/score.sh cannot take spaces or shell characters; add --scorer builtin"
done
take_option skip_scoring
for name in min_lmwt max_lmwt word_ins_penalty; do
  take_option $name
  [ ! -v $name ] || for_scoring+=("--${name//_/-}" "${!name}")
done
options+=(--skip-scoring=true)
run_step
if [ "$skip_scoring" != true ]; then
  local/score.sh --cmd "${cmd:-run.pl}" "${for_scoring[@]}" "${arguments[1]}" "${arguments[0]}" "${arguments[2]}" ||
    fail "local/score.sh failed; the lattices are kept, and --stage 2 scores them again"
fi
