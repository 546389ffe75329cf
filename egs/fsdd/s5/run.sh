#!/usr/bin/env bash
# Exemplar recognition (chapter 4 of Dighe's thesis) on the Free Spoken Digit Dataset, by Zohar Jackson and
# contributors (CC BY-SA 4.0). It needs PyTorch, but no Kaldi. The tables go to exp/RESULTS.
# Each speaker is the test speaker in turn. The next one tunes, and the rest train the network and give the exemplars.
#
# Usage: ./run.sh --corpus DIR [options]
#   --corpus DIR        a copy of the corpus, with recordings/<digit>_<speaker>_<take>.wav
#   --takes N           of each digit by each speaker; the first quarter tunes, and the rest test (default: 20)
#   --speakers LIST     the test speakers (default: all)
#   --other-data DIR    other people's speech, for one more network, which hears neither this corpus nor any digit:
#                       a data directory with wav.scp, text and utt2spk, at 8 kHz or more (default: none)
#   --other-lexicon FILE  its lexicon
#   --stage N           0 data and features, 1 networks, 2 exemplars (default: 0)
#   --last-stage N      (default: 2)
#   --nj N              (default: 1)
#   --gmm-opts OPTS     for bootstrap. Likewise --nnet-opts for train-nnet (default: none)
# Run the same command again to go on after a stop: finished work is kept, unless its options or inputs have changed.

# A string of options is split at its spaces.
# shellcheck disable=SC2086
cd "$(dirname "$0")" || exit 1
# shellcheck source=egs/common/recipe.sh
. ../../common/recipe.sh
# shellcheck source=local/exemplars/common.sh
. "$repository/local/exemplars/common.sh"

usage() {
  sed -n '2,/^$/s/^# \{0,1\}//p' run.sh
}

nj=1 takes=20 speakers='' other_data='' other_lexicon='' last_stage=2
read_arguments 0 "corpus takes speakers other_data other_lexicon stage last_stage nj gmm_opts nnet_opts" "$@"
[ ${#others[@]} -eq 0 ] || fail "${others[0]}: no such option (see --help)"
[[ "$stage,$last_stage,$takes,$nj" =~ ^[0-9]+(,[0-9]+){3}$ ]] || fail "--stage, --last-stage, --takes and --nj are numbers"
[ "$takes" -ge 4 ] || fail "--takes must be 4 or more, to tune and to test"
exec 9>.lock
flock --nonblock --conflict-exit-code 9 9 || [ $? != 9 ] || fail "$PWD: another run is at work here"
mkdir -p local
link_into . "$repository/steps_py"
link_into local "$repository"/local/*
steps_py=steps_py
need_programs kaldi-subspace python3
need_torch
if [ "$stage" -gt 0 ]; then
  need_files "made by stage 0" data/all/feats.scp
elif [ -z "$corpus" ]; then
  missing+=("--corpus: give the directory of the Free Spoken Digit Dataset")
else
  corpus=$(from_caller "$corpus")
  need_corpus "the Free Spoken Digit Dataset" recordings
fi
if [ -n "$other_data" ]; then
  [ -n "$other_lexicon" ] || fail "--other-data needs --other-lexicon"
  other_data=$(from_caller "$other_data") other_lexicon=$(from_caller "$other_lexicon")
  need_files "the other speech" "$other_data"/{wav.scp,text,utt2spk} "$other_lexicon"
fi
# shellcheck disable=SC2119
check_needs

# prepare <corpus> <takes>: data/all has the words and the joined strings, whose names say tune or test.
prepare() {
  local words=(zero one two three four five six seven eight nine) path take part utt file
  rm -rf data
  mkdir -p data/{tune,test,all}
  for path in "$1"/recordings/*.wav; do
    [[ ${path##*/} =~ ^([0-9])_([[:alnum:]]+)_([0-9]+)\.wav$ ]] || fail "$path: expected <digit>_<speaker>_<take>.wav"
    take=$((10#${BASH_REMATCH[3]})) part=test
    [ "$take" -lt "$2" ] || continue
    [ "$take" -ge $(($2 / 4)) ] || part=tune
    printf -v utt %s-%s-%s-%02d "${BASH_REMATCH[2]}" $part "${BASH_REMATCH[1]}" "$take"
    echo "$utt $path" >>data/$part/wav.scp
    echo "$utt ${words[BASH_REMATCH[1]]}" >>data/$part/text
    echo "$utt ${BASH_REMATCH[2]}" >>data/$part/utt2spk
  done
  for part in tune test; do
    for path in "data/$part"/{wav.scp,text,utt2spk}; do sort -o "$path" "$path"; done
    python3 local/exemplars/join_recordings.py data/$part data/${part}_joined
  done
  for file in wav.scp text utt2spk; do sort data/{tune,test}{,_joined}/$file >data/all/$file; done
  printf '%s\n' "zero Z IH R OW" "one W AH N" "two T UW" "three TH R IY" "four F AO R" "five F AY V" "six S IH K S" \
    "seven S EH V AH N" "eight EY T" "nine N AY N" >data/lexicon.txt
  steps_py/make_features.sh --nj "$nj" --use-energy false data/all
}

[ "$stage" -gt 0 ] || once data prepare "$corpus" "$takes"

mapfile -t everyone < <(cut -d' ' -f1 data/all/spk2utt)
[ ${#everyone[@]} -ge 3 ] || fail "data/all: needs three speakers or more, to train, tune and test"
declare -A tuner
for index in "${!everyone[@]}"; do tuner[${everyone[index]}]=${everyone[(index + 1) % ${#everyone[@]}]}; done
speakers=${speakers:-${everyone[*]}}
for speaker in $speakers; do
  [ -n "${tuner[$speaker]:-}" ] || fail "--speakers: $speaker is not one of ${everyone[*]}"
done

# bootstrap <data> <lexicon> <directory> [options]: apart, so that `once` does not take lang for an input.
bootstrap() {
  kaldi-subspace bootstrap --nj "$nj" --num-gauss 300 --num-iters 12 "${@:4}" "$1" "$2" "$3"/{lang,mono}
}

# train_network <directory> <lexicon>: from <directory>/train to the posteriors of data/all, in <directory>/post.
train_network() {
  once "$1/mono" bootstrap "$1/train" "$2" "$1" $gmm_opts
  step train_nnet.sh --config conf/nnet.opts --held-out 0 $nnet_opts "$1"/{train,lang,mono,nnet}
  once "$1/post" kaldi-subspace make-posteriorgrams "$1/nnet" data/all "$1/post"
}

# prepare_other <data> <out-dir>: the utterances with no digit. Relative paths in wav.scp are the caller's.
prepare_other() {
  local out=$PWD/$2 audio=wav.scp file
  rm -rf "$out"
  mkdir -p "$out"
  awk 'NR == FNR { digit[$1]; next } { for (i = 2; i <= NF; i++) if (tolower($i) in digit) next; print }' \
    data/lexicon.txt "$1/text" >"$out/text"
  [ ! -f "$1/segments" ] || { audio=segments; cat "$1/wav.scp" >"$out/wav.scp"; }
  for file in utt2spk $audio; do lines_of "$out/text" "$1/$file" >"$out/$file"; done
  (cd "$caller" && kaldi-subspace make-features --nj "$nj" --use-energy false --sample-frequency 8000 \
    --allow-downsample true "$out")
}

if [[ $stage -le 1 && $last_stage -ge 1 ]]; then
  for speaker in $speakers; do
    fold=exp/$speaker
    once "$fold/train" select_data data/all "$fold/train" 'utt !~ /_joined-/ && speaker != test && speaker != dev' \
      "test=$speaker" "dev=${tuner[$speaker]}"
    train_network "$fold" data/lexicon.txt
  done
  if [ -n "$other_data" ]; then
    once exp/other/train prepare_other "$other_data" exp/other/train
    train_network exp/other "$other_lexicon"
  fi
fi

[ "$last_stage" -ge 2 ] || exit 0

# select_folds <network> <name> <awk condition>: for each test speaker, those posteriors in exp/<speaker>/<network>/<name>.
select_folds() {
  local speaker post out
  for speaker in $speakers; do
    post=exp/$speaker/post out=exp/$speaker/$1/$2
    [ "$1" = own ] || post=exp/other/post
    [ -f "$post/feats.scp" ] || fail "$post/feats.scp: not found (made by stage 1)"
    once "$out" select_data "$post" "$out" "$3" "test=$speaker" "dev=${tuner[$speaker]}"
  done
}

# run_folds <network> <task> <name> [options]: local/run_exemplars.sh for each test speaker.
run_folds() {
  local speaker
  for speaker in $speakers; do
    local/run_exemplars.sh --nj "$nj" --task "$2" "${@:4}" \
      "exp/$speaker/$1/$2"_{exemplars,tuning,test} "exp/$speaker/$1/$2_$3"
  done
}

# table <title> <systems...>: each is <network>/<task>_<name>/<system>, and is pooled over the test speakers.
table() {
  local system speaker details=scoring_kaldi/wer_details pooled=("${@:2}")
  for system in "${pooled[@]}"; do
    mkdir -p "exp/pooled/$system/$details"
    for speaker in $speakers; do cat "exp/$speaker/$system/$details/per_utt"; done >"exp/pooled/$system/$details/per_utt"
  done
  printf '\n%s\n' "$1"
  (cd exp/pooled && kaldi-subspace compare "${pooled[@]}")
  if [[ $(wc -w <<<"$speakers") -gt 1 ]]; then
    echo "The same, resampling speakers:"
    (cd exp/pooled && kaldi-subspace compare --utt2spk ../../data/all/utt2spk "${pooled[@]}")
  fi
}

results=exp/.RESULTS
rm -f $results exp/RESULTS
for network in own ${other_data:+other}; do
  select_folds $network isolated_exemplars 'speaker != test && speaker != dev && utt ~ /-tune-.-00$/'
  select_folds $network isolated_tuning 'speaker == dev && utt ~ /-tune-/'
  select_folds $network isolated_test 'speaker == test && utt ~ /-test-/'
  run_folds $network isolated default
  run_folds $network isolated thesis --systems learned --dictionary-opts "--context 20 --power 1"
  table "Isolated digits, one exemplar from each training speaker, $network network" \
    $network/isolated_default/{dtw_euclidean,dtw_kl,dtw,collection,learned,learned_posterior} \
    $network/isolated_thesis/learned >>"$results"
  table "Against DTW with the symmetric KL divergence" $network/isolated_default/{dtw_kl,learned} >>"$results"
done

select_folds own connected_exemplars 'speaker != test && speaker != dev && utt ~ /-tune-/'
select_folds own connected_tuning 'speaker == dev && utt ~ /-tune_joined-/'
select_folds own connected_test 'speaker == test && utt ~ /-test_joined-/'
run_folds own connected thesis --dictionary-opts "--context 8 --power 1 --lambda 0.2" --decode-opts "--order-weight 0"
run_folds own connected default --dictionary-opts "--context 8"
systems=(own/connected_{thesis,default}/{collection,learned,learned_collaborative})
{
  table "Strings joined from isolated recordings" "${systems[@]}"
  table "Against the thesis's block-wise search" own/connected_{thesis,default}/learned
  for system in "${systems[@]}"; do
    echo "$(count_repeats "exp/pooled/$system") repeated digits are right both times: $system"
  done
} >>"$results"
mv "$results" exp/RESULTS
cat exp/RESULTS
