#!/usr/bin/env bash
# Recognises any sequence of words and pauses, and scores.
#
# Usage: steps_py/recognize_connected.sh [options] <dict-dir> <data> <decode-dir>
#  e.g.: steps_py/recognize_connected.sh exp/words data/strings_post exp/words/decode_strings

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step recognize-connected "$@"
expect_arguments 3
run_step
