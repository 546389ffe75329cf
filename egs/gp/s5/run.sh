#!/usr/bin/env bash
# GlobalPhone: the subspace mixture model carries other languages' SGMMs to a little German (Miao, Metze and Waibel,
# 2013). Each table goes to exp/GE/<hours>h/smm_<substates>/RESULTS, and all of them to exp/RESULTS.
#
# Usage: KALDI_ROOT=<kaldi> ./run.sh [options]
#   --corpus DIR       GlobalPhone, with a folder for each language and Dictionaries/
#   --lm-dir DIR       holds GE.3gram.lm.gz (default: language_models)
#   --target CODE      (default: GE)
#   --sources CODES    (default: those of "SP PO SW" that are there). Kaldi cannot normalise Swedish: add
#                      local/gp_norm_{trans,dict}_SW.pl, or prepare data/SW/{train,lang}, with features, yourself
#   --hours LIST       of the target's speech (default: "1.2 3")
#   --substates LIST   sizes of the target's models (default: 4000)
#   --systems LIST     rows of local/run_crosslingual.sh (default: "sgmm smm smm_map without")
#   --num-gauss N      of the UBMs (default: 400)

cd "$(dirname "$0")" || exit 1
# shellcheck source=egs/common/recipe.sh
. ../../common/recipe.sh
lm_dir='' target=GE sources='' hours="1.2 3" substates=4000 systems="sgmm smm smm_map without" num_gauss=400
start_recipe gp/s5 "lm_dir target sources hours substates systems num_gauss" "$@"
lm_dir=$(from_caller "${lm_dir:-$PWD/language_models}")
lang_test=data/$target/lang_test_tgpr_sri dev=data/$target/dev
declare -A leaves=([SP]=2493 [PO]=2310 [SW]=2400 [1.2]=695 [3]=1114) # the paper's trees

own_data() { [[ -f data/$1/train/feats.scp && -d data/$1/lang && ! -e local/gp_norm_dict_$1.pl ]]; }
corpus_folder() { awk -v code="$1" '$1 == code { print $2 }' conf/lang_codes.txt; }

available() {
  if [ -n "$reuse" ]; then
    [ -d "$reuse/exp/$1/tri1_ali" ]
  elif [ "$stage" -gt 0 ]; then
    [ -f "data/$1/train/feats.scp" ]
  else
    own_data "$1" || [[ -e local/gp_norm_dict_$1.pl && -d $corpus/$(corpus_folder "$1") ]]
  fi
}

if [ -z "$sources" ]; then
  for code in SP PO SW; do
    if available $code; then sources+=" $code"; else echo "$0: going without the source $code (see --help)" >&2; fi
  done
  [ -n "$sources" ] || missing+=("--sources: none of SP, PO and SW is there")
fi
[[ " $sources " != *" $target "* ]] || fail "--sources: $target is the target"
finished=("data/$target"/{train,dev,lang} "$lang_test")
for code in $sources; do finished+=("data/$code"/{train,lang} "exp/$code/tri1_ali"); done
if [ "$stage" -le 0 ]; then
  for code in $target $sources; do
    own_data "$code" && continue
    need_corpus GlobalPhone "$(corpus_folder "$code")" "Dictionaries/$code"
    need_files "text normalisation" local/gp_norm_{trans,dict}_"$code".pl
  done
  need_files "--lm-dir" "$lm_dir/$target.3gram.lm.gz"
  need_programs shorten sox prune-lm change-lm-vocab
fi
check_needs "${finished[@]}"

prepare() {
  local/gp_data_prep.sh --config-dir="$PWD/conf" --corpus-dir="$corpus" --languages="$1"
  local/gp_dict_prep.sh --config-dir "$PWD/conf" "$corpus" "$1"
  utils/prepare_lang.sh "data/$1/local/dict" "<unk>" "data/$1/local/lang_tmp" "data/$1/lang"
  make_features mfcc "data/$1"/{train,dev}
}

# flat_start <data> <lang> <exp-dir> <leaves> <gaussians>
flat_start() {
  train_gmm mono "$1" "$2" "$3/mono"
  align si "$1" "$2" "$3/mono" "$3/mono_ali"
  train_gmm deltas --cluster-thresh 100 "$4" "$5" "$1" "$2" "$3/mono_ali" "$3/tri1"
  align si "$1" "$2" "$3/tri1" "$3/tri1_ali"
}

# adapt <data> <lang> <exp-dir> <leaves> <gaussians>. On deltas, since each language's own LDA+MLLT matrix would
# give it a feature space of its own, and subspaces mix only within one.
adapt() {
  train_gmm sat "$4" "$5" "$1" "$2" "$3/tri1_ali" "$3/tri2_sat"
  align fmllr "$1" "$2" "$3/tri2_sat" "$3/tri2_sat_ali"
}

if [ "$stage" -le 0 ]; then
  for code in $target $sources; do
    own_data "$code" || once "data/$code" prepare "$code" "$corpus"
  done
  once "$lang_test" local/gp_format_lm.sh --filter-vocab-sri true "$lm_dir" "$target"
fi

if [ "$stage" -le 1 ]; then
  for code in $sources; do flat_start "data/$code"/{train,lang} "exp/$code" 3100 50000; done
fi

corpora=() listed=''
for code in $sources; do
  adapt "data/$code"/{train,lang} "exp/$code" "${leaves[$code]:-2400}" 50000
  corpora+=("data/$code"/{train,lang} "exp/$code/tri2_sat_ali")
  listed+="${listed:+, }$code ${corpora[*]: -3}"
done
train_ubm "${corpora[@]}" exp/sources/ubm

tables=()
for amount in $hours; do
  data=data/$target/train_${amount}h exp=exp/$target/${amount}h size=${leaves[$amount]:-1000}
  subset_hours "data/$target/train" "$amount" "$data"
  flat_start "$data" "data/$target/lang" "$exp" "$size" $((10 * size))
  adapt "$data" "data/$target/lang" "$exp" "$size" $((10 * size))
  make_graph "$lang_test" "$exp/tri2_sat" "$exp/tri2_sat/graph"
  decode_gmm decode_fmllr "$exp/tri2_sat/graph" "$dev" "$exp/tri2_sat/decode"
  for count in $substates; do
    for code in $sources; do # every table shares one SGMM of each source
      mkdir -p "exp/sources/$code" "$exp/smm_$count"
      ln -sfnr "exp/sources/$code" "$exp/smm_$count/source_$code"
    done
    source_opts="--config conf/source_sgmm.opts" smm_opts="--num-substates $count" transform_dir=$exp/tri2_sat/decode \
      run_crosslingual --sources "$listed" --systems "$systems" --ubm exp/sources/ubm/final.ubm --phn-dim 40 \
      "$data" "data/$target/lang" "$exp/tri2_sat_ali" "$exp/tri2_sat/graph" "$dev" "$exp/smm_$count"
    tables+=("$exp/smm_$count/RESULTS")
  done
done
cat "${tables[@]}" >exp/RESULTS
