#!/usr/bin/env bash
# The thesis's ranks (Tables 5.1 and 5.2) and information measures (Tables 7.2 and 7.3), and a report on the models.

usage() {
  cat <<END
Usage: $0 [options] <data> <lang> <gmm-dir> <model-dirs> <exp-dir>
 e.g.: $0 --transform-dir exp/tri3b/decode --subspaces exp/dnn4_pca_targets/subspaces.npz \\
         data/test data/lang exp/tri3b exp/dnn4,exp/tri3b,exp/mfa4 exp/analysis
<gmm-dir> aligns <data>, which no model should have been trained on. <model-dirs> are on its tree, and joined by commas.
The first is the baseline, and the one whose ranks are measured and whose posteriors are enhanced.
The tables go to <exp-dir>/RESULTS, and the page to <exp-dir>/report.html. Finished work is kept.
Options:
  --subspaces FILE,...  fitted to the first model's posteriors on the training data (default: none)
  --transform-dir DIR   the transforms of <data>'s speakers, if <gmm-dir> is speaker-adapted (default: none)
  --ali-dir DIR         alignments of <data>, with their transforms, in place of new ones (default: none)
  --nj N                (default: $nj)
  --cmd CMD             for the alignment: run.pl, queue.pl or slurm.pl (default: local processes)
Every other option goes to steps_py/analyze.sh.
END
}

# shellcheck source=local/stages.sh
. "$(dirname "$(realpath "$0")")/stages.sh"

subspaces='' transform_dir='' ali_dir='' nj=4 cmd=''
read_arguments 5 "subspaces transform_dir ali_dir nj cmd" "$@"
data=${arguments[0]} lang=${arguments[1]} gmm=${arguments[2]} dir=${arguments[4]}
IFS=, read -ra models <<<"${arguments[3]}"
[ ${#models[@]} -gt 0 ] || fail "<model-dirs> is empty"
analyses=()
for model in "${models[@]}"; do
  [ -f "$model/final.mdl" ] || fail "$model: has no final.mdl; has its training finished?"
  name=$(realpath -s --relative-base "$(dirname "$gmm")" "$model")
  name=${name#/}
  analyses+=("$dir/${name//\//_}")
done

if [ -z "$ali_dir" ]; then
  ali_dir=$dir/ali
  once "$ali_dir" kaldi-subspace align --nj "$nj" --cmd "$cmd" --transform-dir "$transform_dir" \
    "$data" "$lang" "$gmm" "$ali_dir"
fi

for number in "${!models[@]}"; do
  model=${models[number]} own=(--max-senones 0)
  [ "$number" -gt 0 ] || own=()
  [[ $number -gt 0 || -z $subspaces ]] || own=(--subspaces "$subspaces")
  step analyze.sh --nj "$nj" "${others[@]}" "${own[@]}" "$data" "$ali_dir" "$model" "${analyses[number]}"
done

kaldi-subspace compare-analyses "${analyses[@]}" >"$dir/RESULTS.part"
mv "$dir/RESULTS.part" "$dir/RESULTS"
kaldi-subspace report --output "$dir/report.html" "${models[@]}" "${analyses[@]}"
cat "$dir/RESULTS"
