#!/usr/bin/env bash
# Table 5.3 of the thesis: a network trained on clean speech decodes speech with added white noise, from its own
# posteriors and from those enhanced with no alignment. Every setting is chosen on held-out training speakers.

usage() {
  cat <<END
Usage: $0 [options] <train-data> <test-data> <lang> <ali-dir> <graph-dir> <exp-dir>
 e.g.: $0 data/train data/test data/lang exp/tri1_ali exp/tri1/graph exp/enhance
<ali-dir> must not be speaker-adapted. The table goes to <exp-dir>/RESULTS.
Options:
  --stage N             0 data, 1 network, 2 dictionaries, 3 tuning, 4 test (default: $stage)
  --snrs "DB ..."       noise levels, besides clean speech (default: $snrs)
  --tune-snr DB         the noise level to tune at, the language-model weight too (default: $tune_snr)
  --settings "S ..."    each is num-atoms,temperature,lambda,lambda-l1,teacher-weight
                        (default: $settings)
  --mfcc-config FILE    as used for <train-data> (default: $mfcc_config)
  --beam X              (default: $beam)
Every other option goes to kaldi-subspace train-nnet.
END
}

here=$(dirname "$(realpath "$0")")
# shellcheck source=local/common.sh
. "$here/common.sh"
shopt -s inherit_errexit

stage=0
snrs="20 15 10"
tune_snr=15
settings="10,1,0.1,0,0.1 10,1,0.05,0.05,0.1 10,1,0.2,0,0.7 10,2,0.05,0,0.1"
mfcc_config=conf/mfcc.conf
beam=13
read_arguments 6 "stage snrs tune_snr settings mfcc_config beam" "$@"
train=${arguments[0]} test=${arguments[1]} lang=${arguments[2]} ali=${arguments[3]}
graph=${arguments[4]} dir=${arguments[5]}
need_plain_paths "${arguments[@]}"
need_kaldi utils/subset_data_dir.sh latgen-faster-mapped
[ ! -e "$ali/trans.1" ] || fail "$ali: is speaker-adapted, and the noisy speech has no transforms"
for data in "$train" "$test"; do
  [ -f "$data/wav.scp" ] || fail "$data: needs a wav.scp, to add the noise to"
done
dictionaries=$(tr ' ' '\n' <<<"$settings" | cut -d, -f1,2 | sort -u)

# add_noise <data> <snr> <noisy-data>
add_noise() {
  kaldi-subspace simulate-distant --snrs="$2" --noise-color white --prefix '' "$1" "$3"
  compute-mfcc-feats --config="$mfcc_config" "scp:$3/wav.scp" "ark,scp:$3/feats.ark,$3/feats.scp"
  compute-cmvn-stats --spk2utt="ark:$3/spk2utt" "scp:$3/feats.scp" "ark,scp:$3/cmvn.ark,$3/cmvn.scp"
}

# decode <set> <setting or "network"> [options of score]
decode() {
  local data=$dir/data/$1 setting=$2 out=$dir/decode_$1_$2 atoms temperature lambda l1 weight
  shift 2
  [ -f "$data/posteriors.ark" ] || kaldi-subspace compute-posteriors "$dir/nnet" "$data" "ark:$data/posteriors.ark"
  [ "$setting" != network ] || setting=${dictionaries%%[[:space:]]*},0,0,1 # the same priors and floor, and no enhancement
  IFS=, read -r atoms temperature lambda l1 weight <<<"$setting"
  mkdir -p "$out"
  kaldi-subspace enhance-posteriors --lambda "$lambda" --lambda-l1 "$l1" --teacher-weight "$weight" \
    --counts "$dir/nnet/counts" "$dir/dictionaries_$atoms,$temperature.npz" "ark:$data/posteriors.ark" ark:- |
    latgen-faster-mapped --acoustic-scale=0.1 --beam="$beam" --lattice-beam=4 --max-active=7000 --allow-partial \
      "$ali/final.mdl" "$graph/HCLG.fst" ark:- "ark:|gzip -c >$out/lat.1.gz" 2>"$out/latgen.log" ||
    fail "decoding failed: see $out/latgen.log"
  kaldi-subspace score --min-lmwt 6 --max-lmwt 17 "$@" "$data" "$graph" "$out"
}

if [ "$stage" -le 0 ]; then
  rm -rf "$dir/data"
  mkdir -p "$dir/data"
  awk 'NR % 7 == 4 { print $1 }' "$train/spk2utt" >"$dir/held_out.spk"
  [ -s "$dir/held_out.spk" ] || fail "$train: has too few speakers to hold out every seventh"
  utils/filter_scp.pl --exclude "$dir/held_out.spk" "$train/spk2utt" >"$dir/train.spk"
  utils/subset_data_dir.sh --spk-list "$dir/train.spk" "$train" "$dir/data/train"
  utils/subset_data_dir.sh --spk-list "$dir/held_out.spk" "$train" "$dir/data/dev_clean"
  utils/subset_data_dir.sh --spk-list "$test/spk2utt" "$test" "$dir/data/test_clean"
  add_noise "$dir/data/dev_clean" "$tune_snr" "$dir/data/dev_$tune_snr"
  for snr in $snrs; do add_noise "$dir/data/test_clean" "$snr" "$dir/data/test_$snr"; done
fi

if [ "$stage" -le 1 ]; then
  rm -f "$dir"/data/*/posteriors.ark
  kaldi-subspace train-nnet --num-layers 3 --hidden-dim 256 --splice 4 --num-epochs 5 "${others[@]}" \
    --held-out-speakers "$dir/held_out.spk" "$train" "$lang" "$ali" "$dir/nnet"
fi

if [ "$stage" -le 2 ]; then
  for dictionary in $dictionaries; do
    kaldi-subspace compute-posteriors "$dir/nnet" "$dir/data/train" ark:- |
      kaldi-subspace fit-subspaces --method dictionary --num-atoms "${dictionary%,*}" --temperature "${dictionary#*,}" \
        --max-frames 1000 ark:- "$ali" "$dir/dictionaries_$dictionary.npz"
  done
fi

if [ "$stage" -le 3 ]; then
  for setting in network $settings; do
    result=$(decode "dev_$tune_snr" "$setting")
    echo "$setting $result"
  done >"$dir/tuning"
fi

best=$(grep -v '^network' "$dir/tuning" | LC_ALL=C sort -s -g -k3,3 | awk 'NR == 1 { print $1 }')
echo "num-atoms,temperature,lambda,lambda-l1,teacher-weight = $best" >"$dir/RESULTS.part"
for condition in clean $snrs; do
  for setting in network "$best"; do
    chosen=$dir/decode_dev_${tune_snr}_$setting/scoring_kaldi/wer_details
    lmwt=$(<"$chosen/lmwt")
    decode "test_$condition" "$setting" --min-lmwt "$lmwt" --max-lmwt "$lmwt" --word-ins-penalty "$(<"$chosen/wip")"
  done
  kaldi-subspace compare "$dir/decode_test_${condition}_"{network,"$best"} >>"$dir/RESULTS.part"
done
mv "$dir/RESULTS.part" "$dir/RESULTS"
cat "$dir/RESULTS"
