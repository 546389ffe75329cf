#!/usr/bin/env bash
# Stands for Grid Engine's qsub: it answers at once, and the tasks then run here, with PATH for their whole environment.
# Each submission's arguments are added to ./submissions.
set -eu
echo "$*" >>submissions
tasks=1:1 output=/dev/null
while [ $# -gt 1 ]; do
  case $1 in
    -t) tasks=$2 && shift ;;
    -o) output=$2 && shift ;;
    -v | -S | -j | -l | -q | -tc) shift ;;
    -pe) shift 2 ;;
    -cwd) ;;
    *) echo "qsub: invalid option argument \"$1\"" >&2 && exit 1 ;;
  esac
  shift
done
echo "Your job-array $$.${tasks/:/-}:1 (\"${1##*/}\") has been submitted"
for task in $(seq "${tasks#*:}" -1 "${tasks%:*}"); do
  env -i PATH="$PATH" SGE_TASK_ID="$task" bash "$1" || true
done </dev/null >>"$output" 2>&1 &
