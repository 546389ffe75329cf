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

# run_families <data> <lang> <ali-dir> <graph-dir> <test-data> <decode-dir>, all of the speaker-adapted GMM.
run_families() {
  local inputs=("${@:1:3}") graph=$4 test=$5 transform_dir=$6 family part name decodings=("$6")
  local adapted=(--transform-dir "$6" "${@:1:5}")
  for family in $families; do
    case $family in
      mfa | sgmm)
        train_ubm "${inputs[@]}" exp/ubm4
        run_family "$family" --ubm exp/ubm4/final.ubm "${adapted[@]}" "exp/${family}4"
        decodings+=("exp/${family}4/decode") ;;
      bshmm)
        run_family bshmm "${adapted[@]}" exp/bshmm4
        decodings+=(exp/bshmm4/decode{,_mllr} exp/bshmm4_pruned/decode) ;;
      plda) # not speaker-adapted, so its baseline is the GMM's first pass
        run_family plda "${@:1:5}" exp/plda4
        decodings+=(exp/plda4/decode) ;;
      smm) # There is one language, so two thirds of the speakers stand for two sources, and the rest for the target.
        for part in 0 1 2; do once "$1_third$part" speaker_third "$1" $part "$1_third$part"; done
        train_ubm "${inputs[@]}" exp/ubm4
        source_opts='' smm_opts='' run_crosslingual --systems "sgmm smm_map" --ubm exp/ubm4/final.ubm \
          --num-gauss "${num_gauss/auto/100}" --sources "a $1_third1 $2 $3, b $1_third2 $2 $3" "$1_third0" "${@:2:4}" exp/third4
        decodings+=(exp/third4/{sgmm,smm_map}/decode) ;;
      nnet)
        train_network --config conf/nnet.opts "${inputs[@]}" exp/dnn4
        make_targets --method pca "$1" "$3" exp/dnn4 exp/dnn4_pca_targets
        train_network --config conf/nnet.opts --targets exp/dnn4_pca_targets "${inputs[@]}" exp/dnn5_pca
        for name in dnn4 dnn5_pca; do
          decode_network --transform-dir "$transform_dir" "$graph" "$test" exp/$name/decode
          decodings+=("exp/$name/decode")
        done ;;
    esac
  done
  report exp/RESULTS "${decodings[@]}"
}
