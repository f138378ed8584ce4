"""The lines of a batch script that start the ranks."""

import os
import shutil
from fnmatch import fnmatchcase

from parcg.cli.batch.quoting import ShellCode, shell_word
from parcg.cli.config.slurm_settings import SlurmSettings

# srun's --mpi plugin, by the first pattern that the MPI library's description of itself matches.
_PLUGINS = {"Open?MPI*": "pmix", "*CRAY?MPICH*": "cray_shasta", "*--with-pmix=/*": "pmix", "*": "pmi2"}
_MPIRUN_BINDINGS = {"cores": "core", "threads": "hwthread", "sockets": "socket", "none": "none"}
_CPUS = '"${SLURM_CPUS_PER_TASK:-1}"'


def srun_plugin(library_version: str) -> str:
    return next(plugin for pattern, plugin in _PLUGINS.items() if fnmatchcase(library_version, pattern))


def launcher(slurm: SlurmSettings, python: str) -> tuple[list[str], list[str]]:
    """Lines that prepare the launch, and the words to put before the command."""
    # The job asks which MPI it has, since the modules that it loads decide that.
    ask_library = f"case $({shell_word(python)} -m mpi4py --mpi-lib-version | tr -d '\\0') in"
    lines, words = _srun(slurm, ask_library) if slurm.launcher == "srun" else _mpirun(slurm, ask_library, python)
    return lines, [*words, *slurm.launcher_options]


def _srun(slurm: SlurmSettings, ask_library: str) -> tuple[list[str], list[str]]:
    lines, plugin = [], f"--mpi={slurm.mpi}"
    if slurm.mpi == "auto":
        plugin = ShellCode('--mpi="$mpi"')
        lines = [
            "# With the wrong --mpi, every task would take itself for the only rank.",
            ask_library,
            *(f"  {pattern}) mpi={name} ;;" for pattern, name in _PLUGINS.items()),
            "esac",
            "",
        ]
    lines += [
        "# srun does not inherit --cpus-per-task. If a rank dies, --wait ends the others; unlike",
        "# --kill-on-bad-exit, it leaves ranks that are all about to exit their own exit code.",
    ]
    words = ["srun", plugin, ShellCode(f"--cpus-per-task={_CPUS}"), "--kill-on-bad-exit=0", "--wait=60"]
    return lines, words + ([f"--cpu-bind={slurm.binding}"] if slurm.binding else [])


def _mpirun(slurm: SlurmSettings, ask_library: str, python: str) -> tuple[list[str], list[str]]:
    # An MPI from pip or conda is the one that mpi4py loads, even if its environment is not in PATH.
    words = [
        shutil.which("mpirun", path=os.path.dirname(python)) or "mpirun",
        ShellCode('${SLURM_NTASKS:+-n "$SLURM_NTASKS"}'),
    ]
    if slurm.binding is None:
        return [], words
    unit = _MPIRUN_BINDINGS[slurm.binding]
    if slurm.cpus_per_task == 1 or slurm.binding in ("sockets", "none"):
        return [], [*words, "--bind-to", unit]
    threads = " --use-hwthread-cpus" if slurm.binding == "threads" else ""
    lines = [
        "# Each MPI has its own way to give a rank several CPUs.",
        ask_library,
        f"  Open?MPI*) binding=(--map-by slot:PE={_CPUS}{threads} --bind-to {unit}) ;;",
        f"  *) binding=(--bind-to {unit}:{_CPUS}) ;;",
        "esac",
    ]
    return lines, [*words, ShellCode('"${binding[@]}"')]
