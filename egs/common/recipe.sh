# shellcheck shell=bash
# Sourced by every run.sh, in its own directory: options, checks, and the links to Kaldi's stock recipe.

caller=$OLDPWD
common=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
repository=$(realpath "$common/../..")
# shellcheck source=local/stages.sh
. "$repository/local/stages.sh"
# shellcheck source=egs/common/systems.sh
. "$common/systems.sh"
# shellcheck source=egs/common/cmd.sh
. ./cmd.sh

stage=0 nj=4 cmd='' corpus='' reuse='' quick=false
gmm_opts='' ubm_opts='' mfa_opts='' sgmm_opts='' plda_opts='' bshmm_opts='' nnet_opts='' target_opts='' decode_opts=''
denlat_opts='' mmi_opts='' smbr_opts=''

# The opening comment of run.sh, and the options that all recipes have.
usage() {
  sed -n '2,/^$/s/^# \{0,1\}//p' run.sh
  cat <<END
  --reuse DIR        a finished run of Kaldi's own recipe, in place of stages 0 and 1; it is only read (default: none)
  --stage N          0 data and features, 1 the stock GMMs, 2 our experiments (default: 0)
  --nj N             (default: 4)
  --cmd CMD          run.pl, queue.pl or slurm.pl, with its options (default: as in cmd.sh)
  --quick true       tiny models and few iterations, to try the set-up and not for results (default: false)
  --gmm-opts OPTS    for Kaldi's trainers. Likewise --ubm-opts, --mfa-opts, --sgmm-opts (the SMM too), --plda-opts,
                     --bshmm-opts, --nnet-opts, --target-opts, --denlat-opts, --mmi-opts and --smbr-opts for ours,
                     after conf/*.opts (default: none)
  --decode-opts OPTS for every decoding, Kaldi's too: --beam, --max-active and so on (default: none)
Run the same command again to go on after a stop: finished work is kept, unless its options or inputs have changed.
END
}

# start_recipe <Kaldi's recipe> "<further option names>" "$@"
start_recipe() {
  read_arguments 0 "stage nj cmd corpus reuse quick gmm_opts ubm_opts mfa_opts sgmm_opts plda_opts bshmm_opts \
    nnet_opts target_opts decode_opts denlat_opts mmi_opts smbr_opts $2" "${@:3}"
  [ ${#others[@]} -eq 0 ] || fail "${others[0]}: no such option (see --help)"
  [[ $stage =~ ^[0-9]+$ && $nj =~ ^[1-9][0-9]*$ ]] || fail "--stage must be a number, and --nj a positive one"
  [[ $quick == true || $quick == false ]] || fail "--quick must be true or false, not $quick"
  [ -z "$cmd" ] || train_cmd=$cmd decode_cmd=$cmd cuda_cmd=$cmd
  our_train_cmd=$(for_our_steps "$train_cmd") our_decode_cmd=$(for_our_steps "$decode_cmd")
  [ -z "$reuse" ] || reuse=$(from_caller "$reuse") stage=$((stage > 2 ? stage : 2))
  [ -z "$corpus" ] || corpus=$(from_caller "$corpus")
  [ -n "${KALDI_ROOT:-}" ] || fail "set KALDI_ROOT to a compiled Kaldi; \`kaldi-subspace demo\` needs none"
  stock=$KALDI_ROOT/egs/$1
  [[ -d $stock/local && -d $stock/steps ]] || fail "$stock: not found, so KALDI_ROOT is not Kaldi's source tree"
  need_plain_paths "$PWD" "$KALDI_ROOT" "$corpus" "$reuse"
  if $quick; then shrink; fi

  # The stages inherit the lock, so it holds until the last of them has ended.
  exec 9>.lock
  flock --nonblock --conflict-exit-code 9 9 || [ $? != 9 ] || fail "$PWD: another run is at work here"
  mkdir -p local conf
  link_into . "$stock"/{steps,utils} "$repository/steps_py"
  link_into local "$stock"/local/* "$repository"/local/*
  link_into conf "$stock"/conf/*
  steps_py=steps_py
  need_programs kaldi-subspace python3 "${train_cmd%% *}" "${decode_cmd%% *}" fstcompile compute-mfcc-feats gmm-est
  [[ $train_cmd != *slurm.pl* ]] || need_programs sbatch
  [[ $train_cmd != *queue.pl* ]] || need_programs qsub
}

# Our steps' own local processes do what a bare run.pl does, and start only once. --cmd run.pl still insists.
for_our_steps() {
  [[ $1 == run.pl && -z $cmd ]] || echo "$1"
}

shrink() {
  num_gauss=8
  gmm_opts="--num-iters 3 $gmm_opts"
  ubm_opts="--num-iters 1 $ubm_opts"
  mfa_opts="--num-iters 2 --background-iters 1 $mfa_opts"
  sgmm_opts="--num-iters 6 --num-substates 500 $sgmm_opts"
  plda_opts="--num-iters 2 --background-iters 1 --num-gauss 8 $plda_opts"
  bshmm_opts="--num-iters 2 --num-gauss 500 $bshmm_opts"
  nnet_opts="--num-epochs 2 --num-layers 1 --hidden-dim 64 $nnet_opts"
  target_opts="--max-frames 50 $target_opts"
  decode_opts="--beam 10 --max-active 300 --lattice-beam 1 $decode_opts"
  denlat_opts="--beam 8 --max-active 300 --lattice-beam 1 $denlat_opts"
  mmi_opts="--num-iters 1 $mmi_opts"
  smbr_opts="--num-epochs 1 $smbr_opts"
  first_pass_opts="--first-beam 5"
}

# run.sh has changed directory, and a relative path is the caller's.
from_caller() {
  (cd "$caller" && realpath --canonicalize-missing "$1")
}

# link_into <directory> <paths...>: a file that is there already is the user's, and stays.
link_into() {
  local path
  for path in "${@:2}"; do
    [ -e "$1/${path##*/}" ] || ln -sfn "$path" "$1/${path##*/}"
  done
}

# The need_ functions note what is missing, and check_needs reports all of it at once.
missing=()

need_programs() {
  local program
  for program in "$@"; do
    command -v "$program" >/dev/null || missing+=("$program: no such program")
  done
}

# need_files <what they are> <paths...>
need_files() {
  local path
  for path in "${@:2}"; do
    [ -e "$path" ] || missing+=("$path: not found ($1)")
  done
}

# need_corpus <its name> <paths inside it...>
need_corpus() {
  if [ -z "$corpus" ]; then
    missing+=("--corpus: give the directory of $1, or --reuse a finished run")
  else
    local inside=("${@:2}")
    need_files "$1" "${inside[@]/#/$corpus/}"
  fi
}

need_torch() {
  local python
  python=$(dirname "$(realpath "$(command -v kaldi-subspace)")")/python
  [ ! -x "$python" ] || "$python" -c 'import importlib.util as u, sys; sys.exit(not u.find_spec("torch"))' ||
    missing+=("PyTorch: not installed; pip install 'kaldi_subspace[nnet]'")
}

# check_needs <directories...>: those are what stages 0 and 1 leave for ours, and what --reuse borrows.
check_needs() {
  local directory
  if [ -n "$reuse" ]; then
    need_files "part of a finished run" "${@/#/$reuse/}"
  elif [ "$stage" -ge 2 ]; then
    need_files "made by stages 0 and 1" "$@"
  fi
  if [ ${#missing[@]} -gt 0 ]; then
    printf '  %s\n' "${missing[@]}" | uniq >&2
    fail "nothing was started, for lack of the above"
  fi
  if [ -n "$reuse" ]; then
    for directory in "$@"; do once "$directory" borrow "$reuse/$directory" "$directory"; done
  fi
}

# borrow <their directory> <ours>: a copy, since Kaldi's steps write beside their inputs. The archives stay there.
borrow() {
  local scp
  [ ! "$1" -ef "$2" ] || fail "--reuse: $1 is this recipe's own; use --stage 2"
  mkdir -p "$2"
  rm -rf "$2/scoring_kaldi"
  find -L "$1" -mindepth 1 -maxdepth 1 \( -name phones -o -type f \) ! -name '.*' ! -name '*.ark' ! -name 'fsts.*' \
    -exec cp -RL --remove-destination --no-preserve=mode --target-directory "$2" {} +
  for scp in "$2"/{feats,cmvn}.scp; do
    [ ! -f "$scp" ] || sed -i -E "s#^([^ ]+) ([^/ ][^ ]*)\$#\1 $reuse/\2#" "$scp"
  done
}
