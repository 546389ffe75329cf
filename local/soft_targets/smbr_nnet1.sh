# shellcheck shell=bash
# Sourced by run_smbr.sh, whose variables it uses: the same stage for an nnet1 student, by Kaldi's own scripts.
# shellcheck disable=SC2154

# shellcheck source=local/soft_targets/common.sh
. "$(dirname "${BASH_SOURCE[0]}")/common.sh"

need_plain_paths "${arguments[@]}"
need_kaldi steps/nnet/train_mpe.sh nnet-train-mpe-sequential
[ -z "$transform_dir" ] || fail "--transform-dir: nnet1 reads no transforms; see steps/nnet/make_fmllr_feats.sh"
kaldi_has_cuda || others=(--skip-cuda-check true "${others[@]}")
read -ra for_decode <<<"$decode_opts"

# Kaldi's sequence training divides by ali_train_pdf.counts, and its decoding by prior_counts. Both get the second.
priors=$network/prior_counts
[ -f "$priors" ] || priors=$network/ali_train_pdf.counts

copy_network() {
  local name
  rm -rf "$dir/start"
  mkdir -p "$dir/start"
  for name in final.{nnet,feature_transform,mdl} tree phones.txt {cmvn,delta}_opts; do
    [ ! -e "$network/$name" ] || cat "$network/$name" >"$dir/start/$name"
  done
  cat "$priors" >"$dir/start/ali_train_pdf.counts"
  # make_denlats.sh copies a lang directory with its links, and would write its own G.fst through them.
  cp -RL --no-preserve=mode "$lang" "$dir/start/lang"
}

# train_mpe.sh would take any N.nnet that it finds as finished.
train_afresh() {
  rm -f "$dir"/[0-9]*.nnet "$dir/final.nnet"
  cat "$priors" >"$dir/prior_counts"
  steps/nnet/train_mpe.sh "$@"
}

# with_jobs <data> <script> <options and arguments...>: Kaldi's steps need a speaker for each job.
with_jobs() {
  local speakers
  speakers=$(wc -l <"$1/spk2utt")
  rm -rf "${*: -1}"
  "$2" --nj $((nj < speakers ? nj : speakers)) "${@:3}"
}

once "$dir/start" copy_network "$network/final.nnet" "$priors" "$lang"/{L.fst,words.txt}
once "$dir/ali" with_jobs "$data" steps/nnet/align.sh --cmd "${cmd:-run.pl}" "${for_align[@]}" \
  "$data" "$lang" "$dir/start" "$dir/ali"
once "$dir/denlats" with_jobs "$data" steps/nnet/make_denlats.sh --cmd "${cmd:-run.pl}" --acwt "$acwt" \
  "${for_denlats[@]}" "$data" "$dir/start/lang" "$dir/start" "$dir/denlats"
once "$dir" train_afresh --cmd "${train_cmd:-run.pl}" --acwt "$acwt" "${others[@]}" \
  "$data" "$lang" "$dir/start" "$dir/ali" "$dir/denlats" "$dir"
once "$dir/$decode_name" with_jobs "$test_data" steps/nnet/decode.sh --cmd "${decode_cmd:-${cmd:-run.pl}}" \
  --nnet "$dir/final.nnet" --skip-scoring true "${for_decode[@]}" "$graph" "$test_data" "$dir/$decode_name"
"$steps_py/score.sh" --acwt "$acwt" "$test_data" "$graph" "$dir/$decode_name"
