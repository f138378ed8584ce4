"""The scripts in slurm/. `python scripts/write_batch_scripts.py slurm` rewrites them, and a test compares them."""

import sys
from pathlib import Path

from parcg.cli.batch.quoting import ShellCode
from parcg.cli.batch.script import batch_script
from parcg.cli.config.slurm_settings import SlurmSettings

_SOLVE_USAGE = """\
# Solves a problem file; checkpoints before the time limit, and requeues itself to go on.
#     sbatch [--nodes=4 --time=12:00:00 ...] slurm/solve.sbatch problem.yaml [--set KEY=VALUE ...]
# `parcg submit` writes this script from the file's `slurm:` section, and freezes the settings as well."""

_STUDY_USAGE = """\
# Runs a whole study with `launcher: local` in one allocation, which must hold its largest run.
# Before the time limit it requeues itself, and goes on with the runs that are left.
#     sbatch [--nodes=4 --time=12:00:00 ...] slurm/study.sbatch study.yaml
# With `launcher: slurm`, run `parcg scale` on the login node instead: it submits the runs as jobs."""

_ENVIRONMENT = (
    "# `python` must have parcg: activate its environment before sbatch, or load modules and activate it here."
)


def example_scripts() -> dict[str, str]:
    slurm, arguments = SlurmSettings(nodes=1, tasks_per_node=2, time="01:00:00"), ShellCode('"$@"')
    solve = batch_script(
        slurm, ["python", "-m", "parcg.run", arguments, "--resume"], name="parcg", log=None, python="python",
        preamble=[_SOLVE_USAGE, _ENVIRONMENT],
    )  # fmt: skip
    study = batch_script(
        slurm, ["python", "-m", "parcg.cli", "scale", arguments], name="parcg-study", log=None, as_ranks=False,
        preamble=[_STUDY_USAGE, _ENVIRONMENT],
    )  # fmt: skip
    return {"solve.sbatch": solve, "study.sbatch": study}


if __name__ == "__main__":
    for file_name, script in example_scripts().items():
        Path(sys.argv[1], file_name).write_text(script)
