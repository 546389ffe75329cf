#!/usr/bin/env bash
# A target language with little data, helped by others (Miao, Metze and Waibel, 2013): one UBM, an SGMM for each
# source, one pooled SGMM, and each way of carrying their subspaces to the target. Ends with one table of results.
# Run it again after a stop, or with more sources: a model is retrained only if its command or an input of it changed.

usage() {
  cat <<END
Usage: $0 [options] <data> <lang> <ali-dir> <graph-dir> <test-data> <exp-dir>
 e.g.: $0 --sources "sp data/SP/train data/SP/lang exp/SP/tri1_ali, po data/PO/train data/PO/lang exp/PO/tri1_ali" \\
         data/GE/train data/GE/lang exp/GE/tri1_ali exp/GE/tri1/graph data/GE/dev exp/GE/crosslingual
Options:
  --sources LIST         "<name> <data> <lang> <ali-dir>" for each source language, separated by commas; required
  --systems LIST         the rows of the table (default: "$systems")
  --num-gauss N          (default: $num_gauss)
  --phn-dim N            (default: $phn_dim)
  --ubm FILE             keep this UBM, so that adding a source retrains no other (default: train one on all languages)
  --l1-penalty X         for the smm_l1 row (default: $l1_penalty)
  --source-opts OPTS     for train-sgmm on the sources
  --target-opts OPTS     for train-sgmm and train-smm on the target
  --decode-opts OPTS     for decode
  --nj N                 (default: $nj)
  --cmd CMD              run.pl, queue.pl or slurm.pl (default: local processes)
END
}

# shellcheck source=local/stages.sh
. "$(dirname "$(realpath "$0")")/stages.sh"

sources=
systems="sgmm smm smm_simplex smm_l1 smm_weights smm_map transfer transfer_map without"
num_gauss=100
phn_dim=20
ubm=
l1_penalty=20
source_opts=
target_opts=
decode_opts=
nj=1
cmd=
read_arguments 6 "sources systems num_gauss phn_dim ubm l1_penalty source_opts target_opts decode_opts nj cmd" "$@"
[ ${#others[@]} -eq 0 ] || fail "${others[0]}: no such option (see --help)"
[ -n "$sources" ] || fail "--sources is required (see --help)"
target=("${arguments[@]:0:3}") graph=${arguments[3]} test_data=${arguments[4]} dir=${arguments[5]}
[[ $dir != *,* ]] || fail "$dir: train-smm cannot take sources with a comma in their path"
read -ra for_sources <<<"$source_opts"
read -ra for_target <<<"$target_opts"
read -ra for_decode <<<"$decode_opts"
jobs=(--nj "$nj" --cmd "$cmd")

names=() languages=()
IFS=, read -ra entries <<<"$sources"
for entry in "${entries[@]}"; do
  read -ra words <<<"$entry"
  [ ${#words[@]} -eq 4 ] || fail "--sources: expected <name> <data> <lang> <ali-dir>, with no spaces in them, not '$entry'"
  [[ " ${names[*]} " != *" ${words[0]} "* ]] || fail "--sources: the name ${words[0]} stands twice"
  names+=("${words[0]}") languages+=("${words[@]:1}")
done
for path in "${target[@]}" "${languages[@]}" "$graph/HCLG.fst" "$test_data/text"; do
  [ -e "$path" ] || fail "$path: not found"
done

# The options of train-smm that make each row.
declare -A methods=(
  [smm]="--map-tau=0"
  [smm_simplex]="--map-tau=0 --simplex=true"
  [smm_l1]="--map-tau=0 --l1-penalty=$l1_penalty"
  [smm_weights]="--map-tau=0 --mix-weight-projections=true"
  [smm_map]=""
  [transfer]="--method=transfer --map-tau=0"
  [transfer_map]="--method=transfer"
)
read -ra wanted <<<"$systems"
for system in "${wanted[@]}"; do
  [[ $system == sgmm || $system == without || -v methods[$system] ]] || fail "--systems: there is no system '$system'"
done

# run <directory> <command> <arguments...>: done once. Standard output is kept for the table.
run() {
  once "$1" kaldi-subspace "$2" "${jobs[@]}" "${@:3}" "$1" >&2
}

rows=()
decode() {
  run "$dir/$1/decode" decode "${for_decode[@]}" --model-dir "$dir/$1" "$graph" "$test_data"
  rows+=("$1")
}

# smm <row> <method> <source directories...>
smm() {
  local row=$1 options
  read -ra options <<<"${methods[$2]}"
  shift 2
  run "$dir/$row" train-smm --sources "$(IFS=,; echo "$*")" "${options[@]}" "${for_target[@]}" "${target[@]}"
  decode "$row"
}

if [ -z "$ubm" ]; then
  run "$dir/ubm" train-ubm "$num_gauss" "${target[@]}" "${languages[@]}"
  ubm=$dir/ubm/final.ubm
fi
shared=(--ubm "$ubm" --phn-dim "$phn_dim" "${for_sources[@]}")
source_dirs=()
for n in "${!names[@]}"; do
  source_dirs+=("$dir/source_${names[n]}")
  run "${source_dirs[n]}" train-sgmm "${shared[@]}" "${languages[@]:3*n:3}"
done

for system in "${wanted[@]}"; do
  case $system in
    sgmm) # monolingual, down to its UBM
      run "$dir/sgmm" train-sgmm --num-gauss "$num_gauss" --phn-dim "$phn_dim" "${for_target[@]}" "${target[@]}"
      decode sgmm ;;
    transfer*)
      run "$dir/pooled" train-sgmm "${shared[@]}" "${languages[@]}"
      smm "$system" "$system" "$dir/pooled" ;;
    without)
      [ ${#names[@]} -gt 1 ] || continue
      for n in "${!names[@]}"; do
        for method in smm smm_map; do
          smm "${method}_without_${names[n]}" "$method" "${source_dirs[@]:0:n}" "${source_dirs[@]:n+1}"
        done
      done ;;
    *) smm "$system" "$system" "${source_dirs[@]}" ;;
  esac
done

decodings=()
for row in "${rows[@]}"; do decodings+=("$dir/$row/decode"); done
parameters() {
  echo "parameters trained on the target"
  for row in "${rows[@]}"; do
    kaldi-subspace info "$dir/$row" | awk '$1 == "parameters" { count = $NF } END { print count }'
  done
}
kaldi-subspace compare "${decodings[@]}" >"$dir/.errors"
parameters >"$dir/.parameters"
awk 'NR == FNR { if (length > width) width = length; line[NR] = $0; next } { printf "%-" width "s  %s\n", line[FNR], $0 }' \
  "$dir/.errors" "$dir/.parameters" >"$dir/.table"
mv "$dir/.table" "$dir/RESULTS"
rm "$dir/.errors" "$dir/.parameters"
cat "$dir/RESULTS"
