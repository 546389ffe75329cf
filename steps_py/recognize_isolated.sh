#!/usr/bin/env bash
# Recognises one word in each utterance, and scores.
#
# Usage: steps_py/recognize_isolated.sh [options] <dict-dir> <data> <decode-dir>
#  e.g.: steps_py/recognize_isolated.sh exp/words data/test_post exp/words/decode

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step recognize-isolated "$@"
expect_arguments 3
run_step
