#!/bin/bash
#SBATCH --job-name=parcg
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=2
#SBATCH --cpus-per-task=1
#SBATCH --time=01:00:00
#SBATCH --output=parcg-%j.log
#SBATCH --open-mode=append
#SBATCH --requeue
# B: sends the warning to this script. Without it only job steps get it, and mpirun is not one.
#SBATCH --signal=B:USR1@300

# Solves a problem file; checkpoints before the time limit, and requeues itself to go on.
#     sbatch [--nodes=4 --time=12:00:00 ...] slurm/solve.sbatch problem.yaml [--set KEY=VALUE ...]
# `parcg submit` writes this script from the file's `slurm:` section, and freezes the settings as well.
# `python` must have parcg: activate its environment before sbatch, or load modules and activate it here.

# A launcher may be a wrapper script, which a signal would kill. So it goes to the first process that expects it.
pass_on() {
  local caught blocked below process
  read -r caught blocked < <(ps -o caught= -o blocked= -p "$1")
  below=$(pgrep -P "$1")
  if [[ -z $below ]] || (((0x$caught | 0x$blocked) >> ($(kill -l USR1) - 1) & 1)); then
    kill -USR1 "$1"
  else
    for process in $below; do pass_on "$process"; done
  fi
} 2>/dev/null

# Slurm sends USR1 before the time limit, and TERM when it ends the job. Both are passed on as USR1.
warned=0 ended=0 child=
trap 'warned=1 woken=1; [[ $child ]] && pass_on $child' USR1
trap 'ended=1 woken=1; [[ $child ]] && pass_on $child' TERM

# With the wrong --mpi, every task would take itself for the only rank.
case $(python -m mpi4py --mpi-lib-version | tr -d '\0') in
  Open?MPI*) mpi=pmix ;;
  *CRAY?MPICH*) mpi=cray_shasta ;;
  *--with-pmix=/*) mpi=pmix ;;
  *) mpi=pmi2 ;;
esac

# srun does not inherit --cpus-per-task. If a rank dies, --wait ends the others; unlike
# --kill-on-bad-exit, it leaves ranks that are all about to exit their own exit code.
srun --mpi="$mpi" --cpus-per-task="${SLURM_CPUS_PER_TASK:-1}" --kill-on-bad-exit=0 --wait=60 \
  python -m parcg.run "$@" --resume &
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
