#!/usr/bin/env bash
# Trains one network on hard targets and on each kind of soft target, with several seeds, and decodes them all.
# As in Dighe's thesis (section 5.4), the teacher is the hard-target network: that of the first seed.
# Finished networks are kept, so another run with other --students adds only those.

usage() {
  cat <<END
Usage: $0 [options] <data> <lang> <ali-dir> <graph-dir> <test-data> <exp-dir>
Options:
  --students LIST        separated by commas; each is a --method of make_soft_targets.sh and further options for it.
                         After the word "unheard", two teachers each label the speakers that the other trained on
                         (default: "$students")
  --seeds LIST           (default: "$seeds")
  --network-opts OPTS    for train-nnet
  --target-opts OPTS     for every make_soft_targets.sh
  --decode-opts OPTS     for decode
  --untranscribed DATA   <data> and more speech. Each student labels the rest, and a new one learns from both
  --untranscribed-opts OPTS  for train-nnet on that larger set, after --network-opts
END
}

here=$(dirname "$(realpath "$0")")
# shellcheck source=local/common.sh
. "$here/common.sh"

students="plain, pca, dictionary"
seeds="1 2 3"
network_opts=
target_opts=
decode_opts=
untranscribed=
untranscribed_opts=
read_arguments 6 "students seeds network_opts target_opts decode_opts untranscribed untranscribed_opts" "$@"
[ ${#others[@]} -eq 0 ] || fail "${others[0]}: no such option (see --help)"
data=${arguments[0]} lang=${arguments[1]} ali=${arguments[2]}
graph=${arguments[3]} test_data=${arguments[4]} dir=${arguments[5]}
IFS=, read -ra student_list <<<"$students"
read -ra seed_list <<<"$seeds"
read -ra for_network <<<"$network_opts"
read -ra for_targets <<<"$target_opts"
read -ra for_decode <<<"$decode_opts"
read -ra for_untranscribed <<<"$untranscribed_opts"

# same_as_before <file> <settings>
same_as_before() {
  [[ ! -e $1 || $(cat "$1") == "$2" ]] || fail "$1: the networks there have other settings; name another <exp-dir>"
  echo "$2" >"$1"
}

# train <exp-dir> <data> [options]
train() {
  [ -e "$1/final.mdl" ] || kaldi-subspace train-nnet "${for_network[@]}" "${@:3}" "$2" "$lang" "$ali" "$1"
}

# label <targets-dir> <data> <teacher-dir> [options]
label() {
  [ -e "$1/targets.scp" ] || kaldi-subspace prepare-targets "${for_targets[@]}" "${@:4}" "$2" "$ali" "$3" "$1"
}

# evaluate <name> <data> [options]: trains and decodes with every seed.
systems=()
evaluate() {
  local seed network decodings=
  for seed in "${seed_list[@]}"; do
    network=$dir/$1/seed$seed
    train "$network" "${@:2}" --seed "$seed"
    [ -e "$network/decode/scoring_kaldi/best_wer" ] ||
      kaldi-subspace decode "${for_decode[@]}" "$graph" "$test_data" "$network/decode"
    decodings+=${decodings:+,}$network/decode
  done
  systems+=("$decodings")
}

train_unheard_teachers() {
  local half
  for half in 0 1; do
    awk -v half=$half 'NR % 2 == half { print $1 }' "$data/spk2utt" >"$dir/half$half.spk"
    train "$dir/half$half" "$data" --held-out-speakers "$dir/half$half.spk"
  done
}

mkdir -p "$dir"
same_as_before "$dir/settings" "${arguments[*]:0:5}; $network_opts; $target_opts; $decode_opts"
[ -z "$untranscribed" ] || same_as_before "$dir/untranscribed_settings" "$untranscribed; $untranscribed_opts"

evaluate hard "$data"
for student in "${student_list[@]}"; do
  read -ra words <<<"$student"
  name=$(tr -s ' =/-' _ <<<"${words[*]}")
  teacher=$dir/hard/seed${seed_list[0]}
  if [ "${words[0]}" = unheard ]; then
    train_unheard_teachers
    teacher=$dir/half0,$dir/half1
    words=("${words[@]:1}")
  fi
  label "$dir/$name/targets" "$data" "$teacher" --method "${words[@]}"
  evaluate "$name" "$data" --targets "$dir/$name/targets"
  if [ -n "$untranscribed" ]; then
    label "$dir/${name}_semi/targets" "$untranscribed" "$dir/$name/seed${seed_list[0]}" \
      --method plain --base-targets "$dir/$name/targets"
    evaluate "${name}_semi" "$untranscribed" --targets "$dir/${name}_semi/targets" "${for_untranscribed[@]}"
  fi
done

kaldi-subspace compare-seeds "${systems[@]}" | tee "$dir/comparison"
