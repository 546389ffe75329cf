#!/usr/bin/env bash
# Tables 6.2 and 6.4 of Dighe's thesis, on distant speech that is simulated from a close-talk corpus.
# Every seventh training speaker is held out, and heard in the training rooms, to choose the language-model weight
# and the insertion penalty. To choose other settings, run with --test false, which reports on those speakers.

usage() {
  cat <<END
Usage: $0 [options] <train-data> <test-data> <lang> <ali-dir> <graph-dir> <exp-dir>
 e.g.: $0 --train-rooms a.wav,b.wav --test-rooms c.wav data/train data/test data/lang exp/tri1_ali exp/tri1/graph exp/far
<ali-dir> must not be speaker-adapted. The tables go to <exp-dir>/RESULTS. Finished work is kept, unless its options or
inputs change. It needs Kaldi.
Options:
  --train-rooms FILES     impulse responses, separated by commas; each training speaker is heard in one
  --test-rooms FILES      others; each test utterance is heard in all of them
  --snrs DB,...           (default: $snrs)
  --simulate-opts OPTS    for steps_py/simulate_distant.sh, such as --noises (default: none)
  --mfcc-config FILE      as used for <train-data> (default: $mfcc_config)
  --systems LIST          each is far_TARGETS, close_TARGETS or joint_CLEAN_TARGETS. TARGETS are the close-talk speech's:
                          hard, plain, pca or dictionary; far_own has those of a GMM of the distant speech. CLEAN is what
                          the front end learns to give: close, pca, dictionary, or none for the same layers with no such loss.
                          SYSTEM_smbr is that system's network, trained further by sMBR
                          (default: $systems)
  --seeds LIST            the teacher is close_hard with the first (default: $seeds)
  --network-opts OPTS     for every steps_py/train_nnet.sh (default: none)
  --joint-opts OPTS       for the joint networks, after those (default: none)
  --target-opts OPTS      for steps_py/make_soft_targets.sh (default: $target_opts)
  --projection-opts OPTS  for steps_py/fit_feature_subspaces.sh (default: none)
  --denlat-opts OPTS      for steps_py/make_denlats.sh (default: none)
  --smbr-opts OPTS        for steps_py/train_smbr.sh (default: none)
  --gmm-opts OPTS         for steps/train_deltas.sh, which trains far_own's GMM (default: none)
  --decode-opts OPTS      for steps_py/decode.sh (default: none)
  --test true|false       (default: $test)
  --nj N                  (default: $nj)
  --cmd CMD               run.pl, queue.pl or slurm.pl (default: local processes)
END
}

# shellcheck source=local/stages.sh
. "$(dirname "$0")/stages.sh"

train_rooms='' test_rooms='' snrs=20,15,10 simulate_opts='' mfcc_config=conf/mfcc.conf seeds="1 2 3" test=true nj=4 cmd=''
network_opts='' joint_opts='' target_opts="--variability 95" projection_opts='' gmm_opts='' decode_opts=''
denlat_opts='' smbr_opts=''
systems="far_hard far_plain far_pca far_dictionary far_own joint_close_hard joint_pca_hard joint_dictionary_hard \
joint_pca_pca joint_dictionary_dictionary close_hard close_pca close_dictionary \
far_hard_smbr far_pca_smbr far_dictionary_smbr far_own_smbr close_hard_smbr close_pca_smbr close_dictionary_smbr"
read_arguments 6 "train_rooms test_rooms snrs simulate_opts mfcc_config systems seeds network_opts joint_opts \
  target_opts projection_opts denlat_opts smbr_opts gmm_opts decode_opts test nj cmd" "$@"
[ ${#others[@]} -eq 0 ] || fail "${others[0]}: no such option (see --help)"
train_data=${arguments[0]} test_data=${arguments[1]} lang=${arguments[2]} ali=${arguments[3]}
graph=${arguments[4]} dir=${arguments[5]}
data=$dir/data
read -ra seed_list <<<"$seeds"
read -ra system_list <<<"$systems"
IFS=, read -ra train_room_list <<<"$train_rooms"
IFS=, read -ra test_room_list <<<"$test_rooms"

need_plain_paths "${arguments[@]}"
need_kaldi steps/train_deltas.sh gmm-align-compiled
[[ $test == true || $test == false ]] || fail "--test must be true or false, not $test"
[[ ${#seed_list[@]} -gt 0 && ${#system_list[@]} -gt 0 ]] || fail "--seeds and --systems cannot be empty"
[ -n "$train_rooms" ] || fail "--train-rooms: give one or more impulse responses"
[[ -n $test_rooms || $test == false ]] || fail "--test-rooms: give one or more impulse responses"
[ ! -e "$ali/trans.1" ] || fail "$ali: is speaker-adapted, and the distant speech has no transforms"
for path in "$train_data"/{wav,feats}.scp "$test_data"/{wav,feats}.scp "$ali/final.mdl" "$graph/HCLG.fst" \
  "$lang/G.fst" "$mfcc_config" "${train_room_list[@]}" "${test_room_list[@]}"; do
  [[ -e $path || ($path == */G.fst && $systems != *far_own*) ]] || fail "$path: not found"
done
for room in "${test_room_list[@]}"; do
  for heard in "${train_room_list[@]}"; do
    ! cmp -s "$room" "$heard" || fail "$room: is a training room too, and the test rooms must be unseen"
  done
done
for system in "${system_list[@]}"; do
  [[ ${system%_smbr} =~ ^(far_own|(far|close|joint_(close|pca|dictionary|none))_(hard|plain|pca|dictionary))$ ]] ||
    fail "--systems: there is no system '$system' (see --help)"
done

mkdir -p "$dir"
exec 8>"$dir/.lock"
flock --nonblock --conflict-exit-code 9 8 || [ $? != 9 ] || fail "$dir: another run is at work here"
jobs=(--nj "$nj" --cmd "$cmd") map=(--utt-map "$data/train_far/utt2close")

# speakers <train|dev> <data> <out-dir>
speakers() {
  local list
  list=$(awk -v set="$1" '(NR % 7 == 4) == (set == "dev")' "$2/spk2utt")
  [ -n "$list" ] || fail "$2: has too few speakers to hold out every seventh"
  rm -rf "$3"
  utils/subset_data_dir.sh --spk-list <(echo "$list") "$2" "$3"
}

# distant <feature config> <options and arguments of simulate_distant.sh...>
distant() {
  "$steps_py/simulate_distant.sh" "${jobs[@]}" "${@:2}"
  "$steps_py/make_features.sh" "${jobs[@]}" --mfcc-config "$1" "${*: -1}"
}

# simulate <close-data> <name> <rooms> <copies> <seed>
simulate() {
  # shellcheck disable=SC2086
  once "$data/$2" distant "$mfcc_config" --snrs "$snrs" $simulate_opts --rooms "$3" --num-copies "$4" --seed "$5" \
    "$1" "$data/$2"
}

# own_gmm <options of train_deltas.sh...> <distant-data> <ali-dir> <exp-dir>: with a tree and alignments of its
# own. It asks for the close-talk GMM's sizes, and Kaldi's clustering may leave fewer pdfs.
own_gmm() {
  local far=${*: -3:1} close=${*: -2:1} out=${*: -1} count sizes
  count=$(wc -l <"$far/spk2utt")
  read -ra sizes < <(gmm-info --print-args=false "$close/final.mdl" | awk '/of (pdfs|gaussians)/ { print $NF }' | xargs)
  rm -rf "$out"
  steps/align_si.sh --nj $((nj < count ? nj : count)) --cmd "${cmd:-run.pl}" --retry-beam 100 \
    "$far" "$lang" "$close" "$out/start"
  steps/train_deltas.sh --cmd "${cmd:-run.pl}" "${@:1:$#-3}" "${sizes[@]}" "$far" "$lang" "$out/start" "$out"
  utils/mkgraph.sh "$lang" "$out" "$out/graph"
}

# train <system> <seed>, after whatever it learns from.
# shellcheck disable=SC2086
train() {
  local targets=${1##*_} clean=${1#joint_} from=$data/train_far labels=$ali options=("${map[@]}")
  clean=${clean%_*}
  case $1 in
    close_*) from=$data/train options=() ;;
    far_own)
      labels=$dir/own_gmm options=()
      once "$labels" own_gmm $gmm_opts "$from" "$ali" "$labels" ;;
    joint_none_*) options+=(--front-end-layers 2) ;;
    joint_close_*) options+=(--clean-feats "$data/train") ;;
    joint_*)
      step fit_feature_subspaces.sh --nj "$nj" $projection_opts --method "$clean" "$data/train" "$ali" \
        "$dir/${clean}_features"
      step project_features.sh --nj "$nj" "${map[@]}" "$dir/${clean}_features/subspaces.npz" "$from" "$ali" \
        "$data/train_$clean"
      options+=(--clean-feats "$data/train_$clean") ;;
  esac
  if [[ $targets != hard && $targets != own ]]; then
    train close_hard "${seed_list[0]}"
    step make_soft_targets.sh "${jobs[@]}" $target_opts --method "$targets" "$data/train" "$ali" \
      "$dir/close_hard/seed${seed_list[0]}" "$dir/${targets}_targets"
    options+=(--targets "$dir/${targets}_targets")
  fi
  local shape=$network_opts
  [[ $1 != joint_* ]] || shape+=" $joint_opts"
  step train_nnet.sh --cmd "$cmd" "${options[@]}" $shape --seed "$2" "$from" "$lang" "$labels" "$dir/$1/seed$2"
}

# sequence_train <system> <seed>: sMBR of that system's network, on its own alignments and lattices.
# shellcheck disable=SC2086
sequence_train() {
  local from=$data/train_far out=$dir/$1_smbr/seed$2
  [[ $1 != close_* ]] || from=$data/train
  step align.sh "${jobs[@]}" "$from" "$lang" "$dir/$1/seed$2" "$out/ali"
  step make_denlats.sh "${jobs[@]}" $denlat_opts "$from" "$lang" "$out/ali" "$out/denlats"
  step train_smbr.sh --cmd "$cmd" $smbr_opts --seed "$2" "$from" "$lang" "$out/ali" "$out/denlats" "$out"
}

# decode <system> <seed> <dev|test> [options]
decode() {
  local speech=$data/$3_far searched=$graph model=$dir/$1/seed$2
  case $1_$3 in
    close_*_dev) speech=$data/dev ;;
    close_*_test) speech=$test_data ;;
    far_own_*) searched=$dir/own_gmm/graph ;;
  esac
  # shellcheck disable=SC2086
  step decode.sh "${jobs[@]}" --scorer builtin --model-dir "$model" $decode_opts "${@:4}" \
    "$searched" "$speech" "$model/decode_$3"
}

# table <heading> <pattern of the systems> [options]: each against the first.
table() {
  local system seed runs all=()
  for system in "${system_list[@]}"; do
    [[ $system =~ $2 ]] || continue
    runs=
    for seed in "${seed_list[@]}"; do runs+=${runs:+,}$dir/$system/seed$seed/decode_$reported; done
    all+=("$runs")
  done
  [ ${#all[@]} -gt 0 ] || return 0
  printf '\n%s\n' "$1"
  kaldi-subspace compare-seeds "${@:3}" "${all[@]}"
}

for set in train dev; do once "$data/$set" speakers $set "$train_data" "$data/$set"; done
simulate "$data/train" train_far "$train_rooms" 1 1
simulate "$data/dev" dev_far "$train_rooms" 2 2
reported=dev who="held-out training speakers, in the training rooms"
if $test; then
  simulate "$test_data" test_far "$test_rooms" ${#test_room_list[@]} 3
  reported=test who="the test speakers, in rooms unseen in training"
fi

for seed in "${seed_list[@]}"; do
  for system in "${system_list[@]}"; do
    train "${system%_smbr}" "$seed"
    [[ $system != *_smbr ]] || sequence_train "${system%_smbr}" "$seed"
    if [[ $seed == "${seed_list[0]}" || $test == false ]]; then decode "$system" "$seed" dev; fi
    $test || continue
    chosen=$dir/$system/seed${seed_list[0]}/decode_dev/scoring_kaldi/wer_details
    lmwt=$(<"$chosen/lmwt")
    decode "$system" "$seed" test --min-lmwt "$lmwt" --max-lmwt "$lmwt" --word-ins-penalty "$(<"$chosen/wip")"
  done
done

{
  echo "Distant speech is simulated: $who. The intervals resample the seeds and the close-talk utterances."
  copies=(--utt2spk "$data/${reported}_far/utt2close")
  table "Distant speech" '^(far|joint)_' "${copies[@]}"
  table "Distant speech, the joint networks alone" '^joint_' "${copies[@]}"
  table "Distant speech, after sMBR alone" '^(far|joint)_.*_smbr$' "${copies[@]}"
  table "Close-talk speech" '^close_'
  table "Close-talk speech, after sMBR alone" '^close_.*_smbr$'
} >"$dir/RESULTS.part"
mv "$dir/RESULTS.part" "$dir/RESULTS"
cat "$dir/RESULTS"
