# shellcheck shell=bash
# Stage 2 of the free recipes: every family on one corpus, with the commands' own defaults.
# shellcheck disable=SC2154

families="mfa sgmm bshmm plda smm nnet"

need_families() {
  local family
  for family in $families; do
    [[ " mfa sgmm bshmm plda smm nnet " == *" $family "* ]] || fail "--families: there is no family '$family'"
    [ "$family" != nnet ] || need_torch
  done
}

# speaker_third <data> <0|1|2> <out-dir>
speaker_third() {
  utils/subset_data_dir.sh --spk-list <(awk -v part="$2" 'NR % 3 == part' "$1/spk2utt") "$1" "$3"
}

# realign_bshmm <data> <lang>: its paper's last iteration, on the model's own alignments.
realign_bshmm() {
  realign "$1" "$2" exp/bshmm4 exp/bshmm4_ali
  step train_bshmm.sh --nj "$nj" --cmd "$our_train_cmd" --init-model exp/bshmm4/final.mdl --num-iters 1 \
    "$1" "$2" exp/bshmm4_ali exp/bshmm4_realigned
  decode_network --transform-dir "$transform_dir" "$graph" "$test" exp/bshmm4_realigned/decode
  decodings+=(exp/bshmm4_realigned/decode)
}

# The Gaussian families with equal weights, by log-likelihoods and by lattices, if there are two or more.
combine_families() {
  local family members=()
  for family in $families; do
    [[ " mfa sgmm bshmm " != *" $family "* ]] || members+=("exp/${family}4")
  done
  [ ${#members[@]} -gt 1 ] || return 0
  step combine_models.sh "${members[@]}" exp/combined4
  decode_network --transform-dir "$transform_dir" "$graph" "$test" exp/combined4/decode
  step combine_lattices.sh --nj "$nj" --cmd "$our_decode_cmd" "$test" "$graph" "${members[@]/%//decode}" \
    exp/combined4/decode_mbr
  decodings+=(exp/combined4/decode{,_mbr})
}

# run_families <data> <lang> <ali-dir> <graph-dir> <test-data> <decode-dir>, all of the speaker-adapted GMM.
# Leaves exp/RESULTS, exp/analysis/RESULTS and exp/report.html.
run_families() {
  local inputs=("${@:1:3}") graph=$4 test=$5 transform_dir=$6 family part name decodings=("$6")
  local gmm models subspaces=
  gmm=$(dirname "$6") models=$gmm
  local adapted=(--transform-dir "$6" "${@:1:5}")
  for family in $families; do
    case $family in
      mfa | sgmm)
        train_ubm "${inputs[@]}" exp/ubm4
        run_family "$family" --ubm exp/ubm4/final.ubm "${adapted[@]}" "exp/${family}4"
        decodings+=("exp/${family}4/decode") models+=,exp/${family}4
        run_mmi "$1" "$2" "exp/${family}4" "$4" "$5" --transform-dir "$6" ;;
      bshmm)
        run_family bshmm "${adapted[@]}" exp/bshmm4
        decodings+=(exp/bshmm4/decode{,_mllr} exp/bshmm4_pruned/decode) models+=,exp/bshmm4
        run_mmi "$1" "$2" exp/bshmm4 "$4" "$5" --transform-dir "$6"
        run_mmi "$1" "$2" exp/bshmm4_pruned "$4" "$5" --transform-dir "$6" --denlat-dir exp/bshmm4_mmi/denlats
        realign_bshmm "$1" "$2" ;;
      plda) # not speaker-adapted, so its baseline is the GMM's first pass
        run_family plda "${@:1:5}" exp/plda4
        decodings+=(exp/plda4/decode) models+=,exp/plda4
        run_mmi "$1" "$2" exp/plda4 "$4" "$5" ;;
      smm) # There is one language, so two thirds of the speakers stand for two sources, and the rest for the target.
        for part in 0 1 2; do once "$1_third$part" speaker_third "$1" $part "$1_third$part"; done
        train_ubm "${inputs[@]}" exp/ubm4
        source_opts='' smm_opts='' run_crosslingual --systems "sgmm smm_map" --ubm exp/ubm4/final.ubm \
          --num-gauss "${num_gauss/auto/100}" --sources "a $1_third1 $2 $3, b $1_third2 $2 $3" "$1_third0" "${@:2:4}" exp/third4
        decodings+=(exp/third4/{sgmm,smm_map}/decode)
        run_mmi "$1_third0" "$2" exp/third4/smm_map "$4" "$5" --transform-dir "$6" ;;
      nnet)
        train_network --config conf/nnet.opts "${inputs[@]}" exp/dnn4
        make_targets --method pca "$1" "$3" exp/dnn4 exp/dnn4_pca_targets
        train_network --config conf/nnet.opts --targets exp/dnn4_pca_targets "${inputs[@]}" exp/dnn5_pca
        for name in dnn4 dnn5_pca; do
          decode_network --transform-dir "$transform_dir" "$graph" "$test" exp/$name/decode
          decodings+=("exp/$name/decode")
        done
        run_smbr --transform-dir "$transform_dir" "$1" "$2" exp/dnn5_pca "$graph" "$test" exp/dnn5_pca_smbr
        decodings+=(exp/dnn5_pca_smbr/decode)
        models=exp/dnn4,exp/dnn5_pca,$models subspaces=exp/dnn4_pca_targets/subspaces.npz ;;
    esac
  done
  combine_families
  report exp/RESULTS "${decodings[@]}"
  local/run_analysis.sh --nj "$nj" --cmd "$our_train_cmd" --transform-dir "$transform_dir" --subspaces "$subspaces" \
    "$test" "$2" "$gmm" "$models" exp/analysis
  kaldi-subspace report --output exp/report.html "${decodings[@]}" exp
}
