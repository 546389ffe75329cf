#!/usr/bin/env bash
# Adds words to dictionaries, from a few recordings of each.
#
# Usage: steps_py/enroll_words.sh [options] <data> <dict-dir> <new-dict-dir>
#  e.g.: steps_py/enroll_words.sh data/new_post exp/words exp/more_words

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step enroll-words "$@"
expect_arguments 3
run_step
