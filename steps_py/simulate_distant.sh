#!/usr/bin/env bash
# Makes parallel distant speech from impulse responses and noise, with the same frames as the close-talk speech.
#
# Usage: steps_py/simulate_distant.sh [options] <data> <distant-data>
#  e.g.: steps_py/simulate_distant.sh --rooms office.wav,hall.wav --snrs 20,15,10 data/train data/train_far

# shellcheck source=steps_py/common.sh
. "$(dirname "$0")/common.sh"
start_step simulate-distant "$@"
expect_arguments 2
run_step
