# shellcheck shell=bash
# How jobs run: run.pl on this machine, or "queue.pl --mem 4G" or "slurm.pl --mem 4G" on a cluster.
# run.sh --cmd sets all three for one run.
export train_cmd=run.pl
export decode_cmd=run.pl
export cuda_cmd=run.pl # for the networks: "slurm.pl --gpu 1"
