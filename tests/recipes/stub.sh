#!/usr/bin/env bash
# Stands in for the stock script or the tool by whose name it is called, and leaves what that would. See stand_ins.sh.

set -euo pipefail

declare -A utterances=([train]=7 [test]=2) # of each speaker

# data <out-dir> <train|test> <first speaker> <speakers> [<AMI channel>]
data() {
  mkdir -p "$1"
  awk -v out="$1" -v first="$3" -v count="$4" -v channel="${5:-}" -v most="${utterances[$2]}" '
    !($1 in number) { number[$1] = ++speakers }
    number[$1] >= first && number[$1] < first + count && ++taken[$1] <= most {
      speaker = channel ? "AMI_" $1 "_" channel : $1
      utt = channel ? speaker "_FEE001_0000000_" $2 : speaker "-" $2
      print utt, speaker >(out "/utt2spk")
      print utt, "flac -cds", $3, "|" >(out "/wav.scp")
      $1 = $2 = $3 = ""
      print utt, substr($0, 4) >(out "/text")
    }' "$STAND_IN/$2"
  utils/utt2spk_to_spk2utt.pl "$1/utt2spk" >"$1/spk2utt"
}

dictionary() {
  mkdir -p "$1"
  cp "$STAND_IN"/dict/* "$1"
}

# grammar <lang> <out-dir>
grammar() {
  utils/format_lm.sh "$1" "$STAND_IN/lm.gz" "$STAND_IN/dict/lexicon.txt" "$2"
}

case ${0##*/} in
  rm_data_prep.sh)
    data data/train train 1 5
    speaker=0
    for set in mar87 oct87 feb89 oct89 feb91 sep92; do data data/test_$set test $((++speaker)) 1; done
    dictionary data/local/dict ;;
  rm_prepare_grammar.sh) grammar data/lang data/lang ;;

  gp_data_prep.sh)
    code=${3#--languages=}
    declare -A first=([GE]=1 [SP]=6 [PO]=11)
    data "data/$code/train" train "${first[$code]}" 4
    data "data/$code/dev" test 1 1 ;;
  gp_dict_prep.sh) dictionary "data/$4/local/dict" ;;
  gp_format_lm.sh) grammar "data/$4/lang" "data/$4/lang_test_tgpr_sri" ;;

  swbd1_data_download.sh | ami_text_prep.sh) ;;
  swbd1_prepare_dict.sh) dictionary data/local/dict_nosp ;;
  swbd1_data_prep.sh) data data/train train 1 4 ;;
  swbd1_train_lms.sh) install -D "$STAND_IN/lm.gz" "$3/sw1.o3g.kn.gz" ;;
  eval2000_data_prep.sh) data data/eval2000 test 1 1 ;;

  ami_prepare_dict.sh) dictionary data/local/dict ;;
  ami_train_lms.sh)
    install -D "$STAND_IN/lm.gz" "$6/ami_fsh.o3g.kn.gz"
    echo ami_fsh.o3g.kn >"$6/final_lm" ;;
  ami_ihm_data_prep.sh) data data/ihm/train_orig train 1 4 H00 ;;
  ami_sdm_data_prep.sh) data "data/$2/train_orig" train 1 5 SDM ;; # one speaker has no headset
  ami_ihm_scoring_data_prep.sh) data "data/ihm/$3_orig" test 1 1 H00 ;;
  ami_sdm_scoring_data_prep.sh) data "data/$2/$3_orig" test 1 1 SDM ;;

  data_prep.sh) if [[ $1 == */train-* ]]; then data "$2" train 1 4; else data "$2" test 1 1; fi ;;
  prepare_dict.sh) dictionary "$5" ;;
  format_lms.sh) grammar "$2" "$2_test_tgsmall" ;;

  score.sh) # compute-wer's figure, where and as sclite would put it
    out=${*: -1}
    wer=$(lattice-best-path --acoustic-scale=0.1 "ark:gunzip -c $out/lat.*.gz |" ark,t:- 2>/dev/null |
      utils/int2sym.pl -f 2- "${*: -2:1}/words.txt" | compute-wer --print-args=false --text "ark:${*: -3:1}/text" ark:- |
      awk 'NR == 1 { print $2 }')
    mkdir -p "$out/score_10"
    echo "| Sum/Avg | 0 0 | 0.0 0.0 0.0 0.0 $wer 0.0 |" >"$out/score_10/stand_in.ctm.filt.sys" ;;
  prune-lm) gunzip -c "$2" ;;
  change-lm-vocab) gunzip -c "$STAND_IN/lm.gz" ;;
  *)
    echo "$0: only stands in for a program that must exist, and cannot be run" >&2
    exit 1 ;;
esac
