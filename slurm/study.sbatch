#!/bin/bash
#SBATCH --job-name=parcg-study
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=2
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --output=parcg-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
# B: sends the warning to this script. Without it only job steps get it, and mpirun is not one.
#SBATCH --signal=B:USR1@300

# Runs a whole study with `launcher: local` in one allocation, which must hold its largest run.
# Before the time limit it requeues itself, and goes on with the runs that are left.
#     sbatch [--nodes=4 --time=12:00:00 ...] slurm/study.sbatch study.yaml
# With `launcher: slurm`, run `parcg scale` on the login node instead: it submits the runs as jobs.
# `python` must have parcg: activate its environment before sbatch, or load modules and activate it here.

# A launcher may be a wrapper script, which a signal would kill. So it goes to the first process that expects it.
pass_on() {
  local caught blocked below process
  read -r caught blocked < <(ps -o caught= -o blocked= -p "$1")
  below=$(pgrep -P "$1")
  if [[ -z $below ]] || (((0x$caught | 0x$blocked) >> ($(kill -l TERM) - 1) & 1)); then
    kill -TERM "$1"
  else
    for process in $below; do pass_on "$process"; done
  fi
} 2>/dev/null

# Slurm sends USR1 before the time limit, and TERM when it ends the job. Both are passed on as TERM.
warned=0 ended=0 child=
trap 'warned=1 woken=1; [[ $child ]] && pass_on $child' USR1
trap 'ended=1 woken=1; [[ $child ]] && pass_on $child' TERM

python -m parcg.cli scale "$@" &
child=$!
((warned || ended)) && pass_on $child  # a signal came before there was one

# bash runs traps only while it waits for a background command, and each trap cuts the wait short.
woken=1
while ((woken)); do
  woken=0
  wait "$child"
  status=$?
done

# 75 means "stopped early; can go on". Any other code above 4 after the warning: it came during start-up.
if ((!ended && (status == 75 || warned && status > 4))); then
  if ((${SLURM_RESTART_COUNT:-0} < 10)); then
    echo "Requeueing job $SLURM_JOB_ID."
    env -u SLURM_CLUSTERS scontrol requeue "$SLURM_JOB_ID"
  else
    echo "Not requeued: the limit is 10 requeues. Submit the job again to go on."
  fi
fi
exit "$status"
