"""Writes a Slurm batch script. The scripts in slurm/ come from here too."""

import math
import sys
from collections.abc import Sequence
from pathlib import Path

from parcg.cli.batch.launcher import launcher
from parcg.cli.batch.quoting import directive, file_pattern, further_directive, shell_word
from parcg.cli.config.slurm_settings import SlurmSettings

_SUPERVISED = """\
# A launcher may be a wrapper script, which a signal would kill. So it goes to the first process that expects it.
pass_on() {{
  local caught blocked below process
  read -r caught blocked < <(ps -o caught= -o blocked= -p "$1")
  below=$(pgrep -P "$1")
  if [[ -z $below ]] || (((0x$caught | 0x$blocked) >> ($(kill -l {signal}) - 1) & 1)); then
    kill -{signal} "$1"
  else
    for process in $below; do pass_on "$process"; done
  fi
}} 2>/dev/null

# Slurm sends USR1 before the time limit, and TERM when it ends the job. Both are passed on as {signal}.
warned=0 ended=0 child=
trap 'warned=1 woken=1; [[ $child ]] && pass_on $child' USR1
trap 'ended=1 woken=1; [[ $child ]] && pass_on $child' TERM

{launch} &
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
  if ((${{SLURM_RESTART_COUNT:-0}} < {max_requeues})); then
    echo "Requeueing job $SLURM_JOB_ID."
    env -u SLURM_CLUSTERS scontrol requeue "$SLURM_JOB_ID"
  else
    echo "Not requeued: the limit is {max_requeues} requeues. Submit the job again to go on."
  fi
fi
exit "$status"
"""


def batch_script(
    slurm: SlurmSettings, command: list[str], *, name: str, log: Path | None, ranks: int | None = None,
    requeue: bool = True, preamble: Sequence[str] = (), python: str = sys.executable, as_ranks: bool = True,
) -> str:  # fmt: skip
    """A script in which each rank runs `command`; or, without `as_ranks`, that runs it once to start ranks itself.

    `ranks` replaces the settings' own count. The default log is parcg-JOBID.log in the folder of submission.
    `preamble` is lines of bash to run first. With `requeue`, the command must go on from where it was stopped.
    """
    preparation, words = launcher(slurm, python) if as_ranks else ([], [])
    launch = "\n".join(
        [*preparation, " \\\n  ".join(" ".join(map(shell_word, part)) for part in (words, command) if part)]
    )
    if requeue:
        # USR1 is the one signal that srun, Open MPI's mpirun and MPICH's all hand on to the ranks and outlive.
        launch = _SUPERVISED.format(
            launch=launch, signal="USR1" if as_ranks else "TERM", max_requeues=slurm.max_requeues
        )
    parts = [["#!/bin/bash", *_directives(slurm, name, log, ranks, requeue)], _modules(slurm.modules), preamble]
    return "\n\n".join([*("\n".join(lines) for lines in parts if lines), launch.rstrip("\n")]) + "\n"


def write_file(path: Path, text: str) -> list[str]:
    """Lines of bash that create a file."""
    return [
        f"mkdir -p {shell_word(str(path.parent))} && printf '%s\\n' \\",
        *(f"  {shell_word(line)} \\" for line in text.removesuffix("\n").split("\n")),
        f"  > {shell_word(str(path))} || exit 2",
    ]


def _directives(slurm: SlurmSettings, name: str, log: Path | None, ranks: int | None, requeue: bool) -> list[str]:
    nodes, tasks, per_node = (slurm.nodes, slurm.tasks, slurm.tasks_per_node)
    if ranks is not None:
        if per_node is None and nodes and tasks:
            per_node = math.ceil(tasks / nodes)
        nodes, tasks, per_node = per_node and math.ceil(ranks / per_node), ranks, None
    elif per_node and not nodes and not tasks:
        nodes = 1
    values = {
        "--job-name": slurm.name or name,
        "--nodes": nodes,
        "--ntasks": tasks,
        "--ntasks-per-node": per_node,
        "--cpus-per-task": slurm.cpus_per_task,
        "--time": slurm.time,
        "--partition": slurm.partition,
        "--account": slurm.account,
        "--output": "parcg-%j.log" if log is None else file_pattern(log),
        "--open-mode": "append",
    }
    lines = [directive(option, value) for option, value in values.items() if value is not None]
    if requeue:
        lines += [
            "#SBATCH --requeue",
            "# B: sends the warning to this script. Without it only job steps get it, and mpirun is not one.",
            f"#SBATCH --signal=B:USR1@{slurm.notice_seconds()}",
        ]
    else:
        lines.append("#SBATCH --no-requeue")
    return lines + [further_directive(option) for option in slurm.options]


def _modules(modules: list[str]) -> list[str]:
    if not modules:
        return []
    return [
        "type module &>/dev/null || source /etc/profile",
        *(f"module load {shell_word(module)} || exit 2" for module in modules),
    ]
