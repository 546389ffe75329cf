#!/usr/bin/env bash
# CMU's AN4, 0.7 hours of spelled names and numbers: from audio to every family's error rate, in exp/RESULTS.
#
# Usage: KALDI_ROOT=<kaldi> ./run.sh [options]
#   --corpus DIR       a copy of AN4, with etc/ and wav/, as SPHERE, WAV or FLAC (default: download it)
#   --url URL          where an4_sphere.tar.gz is (default: ESPnet's copy, since CMU's own page is gone)
#   --families LIST    (default: "mfa sgmm bshmm plda smm nnet")
#   --num-gauss N      of the UBM (default: auto)
#   --train-rooms FILES, --test-rooms FILES  impulse responses at 16 kHz, separated by commas, for the far-field
#                      tables in exp/far/RESULTS (default: that stage is left out)

cd "$(dirname "$0")" || exit 1
# shellcheck source=egs/common/recipe.sh
. ../../common/recipe.sh
# shellcheck source=egs/common/families.sh
. "$common/families.sh"
url=https://huggingface.co/datasets/espnet/an4/resolve/main num_gauss=auto train_rooms='' test_rooms=''
start_recipe an4/s5 "url families num_gauss train_rooms test_rooms" "$@"
decode_config=conf/decode.config
sph2pipe=$KALDI_ROOT/tools/sph2pipe_v2.5/sph2pipe

if [ "$stage" -le 0 ]; then
  audio=sph
  if [ -z "$corpus" ]; then
    need_programs wget
  else
    need_corpus AN4 etc/an4.{dic,phone} etc/an4_{train,test}.transcription wav/an4{,test}_clstk
    for format in wav flac; do
      if compgen -G "$corpus/wav/an4_clstk/*/*.$format" >/dev/null; then audio=$format; fi
    done
    [ -f "$corpus/etc/an4.ug.lm" ] || need_corpus AN4 etc/an4.lm
  fi
  case $audio in
    sph) if [ ! -x "$sph2pipe" ] && command -v sox >/dev/null; then audio=sox; else need_programs "$sph2pipe"; fi ;;
    flac) need_programs flac ;;
  esac
fi
need_families

# need_rooms <variable>: its paths become absolute.
need_rooms() {
  local paths n
  [ -n "${!1}" ] || missing+=("--${1//_/-}: the far-field stage needs rooms for both training and testing")
  IFS=, read -ra paths <<<"${!1}"
  for n in "${!paths[@]}"; do paths[n]=$(from_caller "${paths[n]}"); done
  need_files "an impulse response" "${paths[@]}"
  printf -v "$1" %s "$(IFS=,; echo "${paths[*]}")"
}

unadapted=()
if [ -n "$train_rooms$test_rooms" ]; then
  need_rooms train_rooms
  need_rooms test_rooms
  need_torch
  unadapted=(exp/tri1{,_ali})
fi
check_needs data/{train,test,lang} exp/tri3{,/graph,/decode} "${unadapted[@]}"

download() {
  mkdir -p corpus
  # The stock script would take what a stopped download left for the whole.
  [ ! -e corpus/.unfinished ] || rm -rf corpus/an4{,_sphere.tar.gz}
  compgen -G "corpus/an4*" >/dev/null || touch corpus/.unfinished
  local/download_and_untar.sh "$PWD/corpus" "$url"
  rm -f corpus/.unfinished
}

prepare() {
  local set dict=data/local/dict lm=$1/etc/an4.ug.lm
  rm -rf data/{train,test,lang} data/local
  mkdir -p data/{train,test} $dict
  python3 local/data_prep.py "$1" "$sph2pipe"
  for set in data/{train,test}; do
    case $audio in # the stock script assumes SPHERE and sph2pipe
      flac) sed -i -E 's/ .* (.*)\.sph \|$/ flac -cds \1.flac |/' "$set/wav.scp" ;;
      sox) sed -i -E 's/ .* (.*\.sph) \|$/ sox \1 -t wav - |/' "$set/wav.scp" ;;
      wav) sed -i -E 's/ .* (.*)\.sph \|$/ \1.wav/' "$set/wav.scp" ;;
    esac
    sort -o "$set/utt2spk" "$set/utt2spk"
    utils/fix_data_dir.sh "$set"
  done
  make_features mfcc data/{train,test}

  python3 local/lexicon_prep.py "$1"
  echo "<UNK> SIL" >>$dict/lexicon.txt
  echo SIL | tee $dict/silence_phones.txt >$dict/optional_silence.txt
  grep -vx SIL "$1/etc/an4.phone" >$dict/nonsilence_phones.txt
  utils/prepare_lang.sh $dict "<UNK>" data/local/lang data/lang
  [ -f "$lm" ] || lm=$1/etc/an4.lm
  gzip -c "$lm" >data/local/lm.gz
  utils/format_lm.sh data/lang data/local/lm.gz $dict/lexicon.txt data/lang
}

if [ "$stage" -le 0 ]; then
  [ -n "$corpus" ] || once corpus download
  once data prepare "${corpus:-$PWD/corpus/an4}"
fi

if [ "$stage" -le 1 ]; then
  train_gmm mono data/train data/lang exp/mono
  align si data/train data/lang exp/mono exp/mono_ali
  train_gmm deltas 1800 9000 data/train data/lang exp/mono_ali exp/tri1
  align si data/train data/lang exp/tri1 exp/tri1_ali
  train_gmm lda_mllt 1800 9000 data/train data/lang exp/tri1_ali exp/tri2
  align si data/train data/lang exp/tri2 exp/tri2_ali
  train_gmm sat 1800 9000 data/train data/lang exp/tri2_ali exp/tri3
  make_graph data/lang exp/tri3 exp/tri3/graph
  decode_gmm decode_fmllr exp/tri3/graph data/test exp/tri3/decode
fi

ensure_scored exp/tri3/graph data/test exp/tri3/decode
align fmllr data/train data/lang exp/tri3 exp/tri3_ali
run_families data/train data/lang exp/tri3_ali exp/tri3/graph data/test exp/tri3/decode

if [ -n "$train_rooms" ]; then
  fewer=()
  if $quick; then fewer=(--seeds 1 --systems "far_hard joint_pca_pca far_hard_smbr"); fi
  make_graph data/lang exp/tri1 exp/tri1/graph
  local/run_far_field.sh --nj "$nj" --cmd "$our_train_cmd" --train-rooms "$train_rooms" --test-rooms "$test_rooms" \
    --network-opts "--config conf/nnet_far.opts $nnet_opts" --target-opts "--variability 95 $target_opts" \
    --joint-opts "--front-end-layers 1 --num-layers 1" --gmm-opts "$gmm_opts" \
    --denlat-opts "$denlat_opts" --smbr-opts "--learning-rate 0.0006 $smbr_opts" \
    --decode-opts "--lattice-beam 5 --min-lmwt 4 --max-lmwt 13 $decode_opts" "${fewer[@]}" \
    data/train data/test data/lang exp/tri1_ali exp/tri1/graph exp/far
fi
