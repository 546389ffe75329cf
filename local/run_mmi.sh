#!/usr/bin/env bash
# Makes denominator lattices with an MFA, SGMM, SMM, PLDA or BSHMM, trains it further by boosted MMI, and decodes.
#  e.g.: local/run_mmi.sh --transform-dir exp/tri3b/decode \
#          data/train data/lang exp/mfa4 exp/tri3b/graph data/test exp/mfa4_mmi

# shellcheck source=local/stages.sh
. "$(dirname "$(realpath "$0")")/stages.sh"
usage() {
  stage_usage train_mmi.sh \
    "  --acwt X             acoustic scale of the lattices and of the training (default: 0.1)
  --denlat-dir DIR     lattices on the same tree, from any model (default: make <exp-dir>/denlats)
  --denlat-opts OPTS   for making them (default: none)" |
    sed 's/<ali-dir> <graph-dir>/<model-dir> <graph-dir>/; s/the model which made <ali-dir>/the tree of <model-dir>/'
}
acwt=0.1 denlat_dir='' denlat_opts=''
read_stage_arguments "acwt denlat_dir denlat_opts" "$@"
read -ra for_denlats <<<"$denlat_opts"
[[ ! $dir -ef ${arguments[2]} ]] || fail "$dir: is also <model-dir>; give the new model a directory of its own"

if [ -z "$denlat_dir" ]; then
  denlat_dir=$dir/denlats
  step make_denlats.sh --nj "$nj" --cmd "$cmd" --acwt "$acwt" "${for_denlats[@]}" "${arguments[@]:0:3}" "$denlat_dir"
fi
step train_mmi.sh --nj "$nj" --cmd "$cmd" --acwt "$acwt" "${others[@]}" "${arguments[@]:0:3}" "$denlat_dir" "$dir"
decode_model "$dir/$decode_name"
