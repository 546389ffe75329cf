#!/usr/bin/env bash
# Makes a dictionary for each word, and one for pauses, from posteriors of single words.
#
# Usage: steps_py/make_dictionaries.sh [options] <data> <dict-dir>
#  e.g.: steps_py/make_dictionaries.sh data/words_post exp/words

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step make-dictionaries "$@"
expect_arguments 2
run_step
