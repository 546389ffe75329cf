#!/usr/bin/env bash
# Starts or stops a real Slurm whose only node is this machine, to try slurm.pl. It listens on 127.0.0.1 alone, has
# its own MUNGE key and socket, and keeps everything in <dir>, so that it disturbs no other Slurm.
#
# Usage: egs/common/slurm.sh start|stop <dir>
#  e.g.: egs/common/slurm.sh start /tmp/slurm && export PATH=/tmp/slurm/bin:$PATH
# It needs: apt-get install --no-install-recommends slurmctld slurmd slurm-client munge
# SLURM_PORT is the first of its two ports (default: 16817).

set -euo pipefail
PATH=$PATH:/usr/sbin

fail() {
  echo "ERROR (${0##*/}) $*" >&2
  exit 1
}

if [[ $# -ne 2 || ($1 != start && $1 != stop) ]]; then
  sed -n '2,/^$/s/^# \{0,1\}//p' "$0" >&2
  exit 1
fi
dir=$(realpath --canonicalize-missing "$2")
[[ $dir != *[^[:alnum:]_./-]* ]] || fail "$dir: slurm.conf cannot take a path with spaces or shell characters"
port=${SLURM_PORT:-16817}
export SLURM_CONF=$dir/slurm.conf

# A stale file may hold the number of another process by now.
pid_of() {
  local pid
  pid=$(cat "$dir/$1.pid" 2>/dev/null) && [[ $(ps -o stat=,args= -p "$pid") == [^Z]*"$1 "*"$dir"* ]] && echo "$pid"
}

stop() {
  local daemon pid
  if pid_of slurmctld >/dev/null; then
    scancel --user "$(id -un)" || true
    for _ in {1..50}; do [ -n "$(squeue --noheader)" ] || break; sleep 0.2; done
  fi
  for daemon in slurmd slurmctld munged; do
    pid=$(pid_of $daemon) || continue
    kill "$pid"
    for _ in {1..100}; do pid_of $daemon >/dev/null || continue 2; sleep 0.1; done
    kill -9 "$pid"
  done
}

write_config() {
  cat <<END
ClusterName=local
SlurmctldHost=$(hostname -s)(127.0.0.1)
SlurmctldPort=$port
SlurmdPort=$((port + 1))
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=$(id -un)
SlurmdUser=$(id -un)
AuthInfo=socket=$dir/munge.socket
StateSaveLocation=$dir/state
SlurmdSpoolDir=$dir/spool
SlurmctldPidFile=$dir/slurmctld.pid
SlurmdPidFile=$dir/slurmd.pid
SlurmctldLogFile=$dir/slurmctld.log
SlurmdLogFile=$dir/slurmd.log
ProctrackType=proctrack/linuxproc
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0,sched_min_interval=0,sched_interval=1
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=$(nproc) RealMemory=$(awk '/MemTotal/ { print int($2 / 1024) }' /proc/meminfo)
PartitionName=shared Nodes=localhost Default=YES MaxTime=INFINITE State=UP
END
}

start() {
  local program
  for program in munged mungekey slurmctld slurmd sbatch; do
    command -v $program >/dev/null || fail "$program: not installed; run $0 with no arguments for the packages"
  done
  ! pid_of slurmctld >/dev/null || fail "$dir: its Slurm is running already"
  # Slurm binds to the address of the machine's name.
  [[ $(getent ahostsv4 "$(hostname)") == 127.0.0.1\ * ]] ||
    fail "$(hostname) is not 127.0.0.1 in /etc/hosts, so Slurm would listen on another address"
  [[ ! -e $dir || -f $SLURM_CONF || -z $(ls -A "$dir") ]] || fail "$dir: holds other files"
  stop
  rm -rf "$dir/state" "$dir/spool"
  mkdir -p "$dir"/{state,spool,bin}
  write_config >"$SLURM_CONF"

  # slurm.pl passes only PATH on to a job, so the clients find this Slurm through PATH.
  for program in sbatch squeue scancel sinfo; do
    printf '#!/bin/sh\nSLURM_CONF=%s exec %s "$@"\n' "$SLURM_CONF" "$(PATH=/usr/bin:$PATH command -v $program)" \
      >"$dir/bin/$program"
    chmod +x "$dir/bin/$program"
  done

  trap stop EXIT
  mungekey --create --force --keyfile "$dir/munge.key"
  munged --key-file "$dir/munge.key" --socket "$dir/munge.socket" --pid-file "$dir/munged.pid" \
    --log-file "$dir/munged.log" --seed-file "$dir/munge.seed"
  slurmctld -f "$SLURM_CONF"
  slurmd -f "$SLURM_CONF" -N localhost
  for _ in {1..60}; do
    if [ "$(sinfo --noheader --format %T 2>/dev/null)" = idle ]; then
      trap - EXIT
      echo "Slurm is up. To use it: export PATH=$dir/bin:\$PATH"
      return
    fi
    sleep 0.5
  done
  fail "the node did not come up; see $dir/slurmctld.log and $dir/slurmd.log"
}

if [ "$1" = start ]; then start; else stop; fi
