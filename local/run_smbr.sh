#!/usr/bin/env bash
# Aligns and makes lattices with a network, trains it further by sMBR, and decodes with it (the thesis's section 5.4.4).
# The network may be a student, or a teacher that is yet to make soft targets.
#  e.g.: local/run_smbr.sh --transform-dir exp/tri3b/decode \
#          data/train data/lang exp/dnn5_pca exp/tri3b/graph data/test exp/dnn5_pca_smbr

here=$(dirname "$(realpath "$0")")
# shellcheck source=local/stages.sh
. "$here/stages.sh"
usage() {
  stage_usage "train_smbr.sh; for an nnet1 network, to Kaldi's steps/nnet/train_mpe.sh" \
    "  --train-cmd CMD      for the training, which is one job (default: --cmd)
  --acwt X             acoustic scale of the lattices and of the training (default: 0.1)
  --align-opts OPTS    for the alignment (default: none)
  --denlat-opts OPTS   for the denominator lattices (default: none)" |
    sed 's/<ali-dir> <graph-dir>/<network-dir> <graph-dir>/; s/the model which made <ali-dir>/the tree of <network-dir>/'
}
acwt=0.1 train_cmd='' align_opts='' denlat_opts=''
read_stage_arguments "acwt train_cmd align_opts denlat_opts" "$@"
data=${arguments[0]} lang=${arguments[1]} network=${arguments[2]} train_cmd=${train_cmd:-$cmd}
read -ra for_align <<<"$align_opts"
read -ra for_denlats <<<"$denlat_opts"
[[ ! $dir -ef $network ]] || fail "$dir: is also <network-dir>; give the new network a directory of its own"

if [ -e "$network/final.nnet" ]; then
  # shellcheck source=local/soft_targets/smbr_nnet1.sh
  . "$here/soft_targets/smbr_nnet1.sh"
  exit
fi

step align.sh --nj "$nj" --cmd "$cmd" "${for_align[@]}" "$data" "$lang" "$network" "$dir/ali"
step make_denlats.sh --nj "$nj" --cmd "$cmd" --acwt "$acwt" "${for_denlats[@]}" "$data" "$lang" "$dir/ali" "$dir/denlats"
step train_smbr.sh --cmd "$train_cmd" --acwt "$acwt" "${others[@]}" "$data" "$lang" "$dir/ali" "$dir/denlats" "$dir"
decode_model "$dir/$decode_name"
