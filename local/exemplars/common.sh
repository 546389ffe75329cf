# shellcheck shell=bash
# Sourced by egs/fsdd: subsets of data directories with no Kaldi, and a count of repeated words.

# lines_of <keys> <table>: the lines of the table whose first field starts a line of <keys>.
lines_of() {
  awk 'FILENAME == ARGV[1] { keep[$1]; next } $1 in keep' "$1" "$2"
}

# select_data <data> <out-dir> <awk condition> [name=value...]: the utterances for which the condition holds. It may
# use utt, speaker and those names.
select_data() {
  local data=$1 out=$2 file
  mkdir -p "$out"
  awk "{ utt = \$1; speaker = \$2 } $3" "${@:4}" "$data/utt2spk" >"$out/utt2spk"
  [ -s "$out/utt2spk" ] || fail "$data: has no utterance for $out"
  for file in text feats.scp; do lines_of "$out/utt2spk" "$data/$file" >"$out/$file"; done
  for file in cmvn.scp sample_frequency posteriors.json; do
    [ ! -f "$data/$file" ] || cp "$data/$file" "$out"
  done
}

# count_repeats <decode-dir>: "<right> of <all>" pairs of one word said twice in a row. Right is both, with none between.
count_repeats() {
  awk '$2 == "ref" { split($0, said) }
    $2 == "op" {
      last = 0
      for (i = 3; i <= NF; i++) {
        if ($i == "I") continue
        if (last && said[i] == said[last]) { all++; right += $i == "C" && $last == "C" && last == i - 1 }
        last = i
      }
    }
    END { print right + 0, "of", all + 0 }' "$1/scoring_kaldi/wer_details/per_utt"
}
