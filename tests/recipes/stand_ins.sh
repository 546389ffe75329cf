#!/usr/bin/env bash
# Runs the recipes whose corpora are not at hand, with --quick, on a few minutes of AN4 under each corpus's names.
# Kaldi's steps/, utils/ and tools are real. Only what reads a corpus, SRILM, IRSTLM and SCTK are replaced, by stub.sh.
#
# Usage: KALDI_ROOT=<kaldi> tests/recipes/stand_ins.sh <AN4 as FLAC> <work-dir> [rm|gp|swbd|ami|mini_librispeech ...]

set -euo pipefail
if [ $# -lt 2 ]; then
  sed -n '2,/^$/s/^# \{0,1\}//p' "$0" >&2
  exit 1
fi
here=$(dirname "$(realpath "$0")") an4=$(realpath "$1") work=$(realpath --canonicalize-missing "$2")
shift 2
[ $# -gt 0 ] || set -- rm gp swbd ami mini_librispeech
kaldi=$work/kaldi corpus=$work/corpus
export LC_ALL=C

# The speech, the dictionary and the language model that stub.sh hands out.
make_corpus() {
  local set
  mkdir -p "$corpus"/{dict,rm1_audio1,rm1_audio2,english,reference,data/trans,LibriSpeech/{train-clean-5,dev-clean-2}}
  mkdir -p "$corpus"/{German,Spanish,Portuguese,Dictionaries/{GE,SP,PO}}
  for set in train test; do # "<speaker> <name> <file> <words>"
    paste -d ' ' "$an4/etc/an4_$set".{fileids,transcription} |
      sed -E "s#^([^/]+/([^/]+)/([^-]+)[^ ]*) (<s> )?(.*) \(.*#\2 \3 $an4/wav/\1.flac \5#; s# </s>\$##" |
      awk '$2 ~ /^cen[1-7]/' | sort >"$corpus/$set"
  done
  { echo "<unk> SIL"; echo "<UNK> SIL"; echo "!SIL SIL"; sed -E 's/\([0-9]\)//; s/\s+/ /g' "$an4/etc/an4.dic"; } \
    >"$corpus/dict/lexicon.txt"
  grep -vx SIL "$an4/etc/an4.phone" >"$corpus/dict/nonsilence_phones.txt"
  echo SIL | tee "$corpus/dict/silence_phones.txt" >"$corpus/dict/optional_silence.txt"
  gzip -c "$an4"/etc/an4.lm | tee "$corpus"/{GE.3gram.lm,3-gram.pruned.{1,3}e-7.arpa}.gz >"$corpus/lm.gz"
  touch "$corpus"/librispeech-{lexicon,vocab}.txt
}

# stock <recipe> <scripts to replace...>
stock() {
  local name recipe=$kaldi/egs/$1
  mkdir -p "$recipe/local"
  cp -RL "$KALDI_ROOT/egs/$1/conf" "$recipe"
  printf '\n--allow-downsample=true\n' >>"$recipe/conf/mfcc.conf"
  ln -s ../../wsj/s5/{steps,utils} "$recipe"
  for name in "${@:2}"; do ln -s "$here/stub.sh" "$recipe/local/$name"; done
}

make_kaldi() {
  local program
  mkdir -p "$kaldi"/{egs,stubs,tools/{sph2pipe_v2.5,sctk/bin}}
  ln -s "$KALDI_ROOT/src" "$kaldi"
  ln -s "$KALDI_ROOT"/tools/{config,openfst} "$kaldi/tools"
  ln -s "$KALDI_ROOT/egs/wsj" "$kaldi/egs"
  for program in stubs/{shorten,wget,unzip,ngram-count,prune-lm,change-lm-vocab} tools/{sph2pipe_v2.5/sph2pipe,sctk/bin/hubscr.pl}; do
    ln -s "$here/stub.sh" "$kaldi/$program"
  done
  stock rm/s5 rm_{data_prep,prepare_grammar}.sh
  stock gp/s5 gp_{data_prep,dict_prep,format_lm}.sh gp_norm_{trans,dict}_{GE,SP,PO}.pl
  stock swbd/s5c swbd1_{data_download,prepare_dict,data_prep,train_lms}.sh eval2000_data_prep.sh score.sh
  stock ami/s5b ami_{text_prep,prepare_dict,train_lms,{ihm,sdm}{,_scoring}_data_prep}.sh score.sh
  stock mini_librispeech/s5 {data_prep,prepare_dict,format_lms}.sh
}

[ -d "$corpus" ] || make_corpus
[ -d "$kaldi" ] || make_kaldi
for recipe in "$@"; do
  case $recipe in
    rm) options=() ;;
    gp) options=(--lm-dir "$corpus" --systems "sgmm smm") ;;
    swbd) options=(--eval2000 "$corpus" --eval2000-text "$corpus") ;;
    ami) options=(--fisher "$corpus" --test-sets dev --methods pca) ;;
    mini_librispeech) options=(--families "mfa bshmm nnet") ;; # the others are run by an4, through the same lines
  esac
  mkdir -p "$work/egs/$recipe/s5/conf"
  ln -sfn "$here/../../egs/common" "$work/egs/common"
  cp -Lp "$here/../../egs/$recipe/s5"/{run,cmd,path}.sh "$work/egs/$recipe/s5"
  cp -p "$here/../../egs/$recipe/s5"/conf/* "$work/egs/$recipe/s5/conf"
  KALDI_ROOT=$kaldi PATH=$kaldi/stubs:$PATH STAND_IN=$corpus \
    "$work/egs/$recipe/s5/run.sh" --corpus "$corpus" --quick true --nj 1 "${options[@]}"
  echo "$recipe ran to its end"
done
