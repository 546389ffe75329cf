#!/usr/bin/env bash
# Exemplar recognition: the thesis's Table 4.5 (isolated words) or 4.6 (connected words), on your own words.

# A string of options is split at its spaces.
# shellcheck disable=SC2086
usage() {
  cat <<END
Usage: $0 [options] <exemplars> <tuning-data> <test-data> <exp-dir>
 e.g.: $0 data/words_post data/dev_post data/test_post exp/words
The data directories come from make-posteriorgrams, with one network. <exemplars> has one word in each utterance.
<tuning-data> chooses DTW's distance, or the cost of a word. The table goes to <exp-dir>/RESULTS. Finished work is kept.
Options:
  --task isolated|connected  (default: $task)
  --systems LIST             isolated: ${all_systems[isolated]}
                             connected: ${all_systems[connected]} (default: all)
  --dictionary-opts OPTS     for make-dictionaries (default: none)
  --decode-opts OPTS         for recognize-connected (default: none)
  --penalties LIST           costs of a word to try (default: $penalties)
  --nj N                     threads (default: $nj)
END
}

# shellcheck source=local/stages.sh
. "$(dirname "$(realpath "$0")")/stages.sh"

declare -A all_systems=(
  [isolated]="dtw_euclidean dtw_kl dtw collection learned learned_posterior"
  [connected]="collection learned learned_collaborative"
)
task=isolated systems='' dictionary_opts='' decode_opts='' penalties=0,1,2,3,4,6,8,12,16,24,32 nj=1
distances=euclidean,cosine,dot,hellinger,bhattacharyya,kl,symmetric-kl,weighted-kl
read_arguments 4 "task systems dictionary_opts decode_opts penalties nj" "$@"
exemplars=${arguments[0]} tuning=${arguments[1]} test_data=${arguments[2]} dir=${arguments[3]}
[ ${#others[@]} -eq 0 ] || fail "${others[0]}: no such option (see --help)"
[[ $task == isolated || $task == connected ]] || fail "--task must be isolated or connected, not $task"
read -ra chosen <<<"${systems:-${all_systems[$task]}}"
for system in "${chosen[@]}"; do
  [[ " ${all_systems[$task]} " == *" $system "* ]] || fail "--systems: $system is not one of ${all_systems[$task]}"
done
for path in {"$exemplars","$tuning","$test_data"}/{feats.scp,text}; do
  [ -f "$path" ] || fail "$path: not found"
done

# recognize <data> <decode-dir> [options]
recognize() {
  once "$2" kaldi-subspace "recognize-$task" --nj "$nj" "${@:3}" "$words/dictionaries" "$1" "$2"
}

# tuned <option> <values> [options]: the test data gets the value that is best on the tuning data.
tuned() {
  recognize "$tuning" "$dir/tuning_$system" "${@:3}" "$1=$2"
  recognize "$test_data" "$dir/$system" "${@:3}" "$1=$(<"$dir/tuning_$system/scoring_kaldi/wer_details/setting")"
}

rm -f "$dir/RESULTS"
for system in "${chosen[@]}"; do
  method=learned
  [ "$system" != collection ] || method=collection
  words=$dir/words_$method
  once "$words" kaldi-subspace make-dictionaries --nj "$nj" $dictionary_opts --method $method "$exemplars" "$words"
  case $task:$system in
    *:dtw_euclidean) recognize "$test_data" "$dir/$system" --rule dtw --distance euclidean ;;
    *:dtw_kl) recognize "$test_data" "$dir/$system" --rule dtw --distance symmetric-kl ;;
    *:dtw) tuned --distance $distances --rule dtw ;;
    *:learned_posterior) recognize "$test_data" "$dir/$system" --rule posterior ;;
    *:learned_collaborative) tuned --word-ins-penalty "$penalties" $decode_opts --search collaborative ;;
    isolated:*) recognize "$test_data" "$dir/$system" --rule error ;;
    connected:*) tuned --word-ins-penalty "$penalties" $decode_opts --search blockwise ;;
  esac
done

table=$(kaldi-subspace compare "${chosen[@]/#/$dir/}")
echo "$table" | tee "$dir/RESULTS"
