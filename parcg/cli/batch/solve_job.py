"""The batch script that solves a problem file."""

import hashlib
import sys
from pathlib import Path

from parcg.cli.batch.script import batch_script, write_file
from parcg.cli.config.problem_file import dump_problem
from parcg.cli.config.settings import Settings
from parcg.cli.config.slurm_settings import SlurmSettings


def solve_script(settings: Settings, name: str) -> str:
    """The settings travel inside the script, which Slurm copies at submission: a later edit cannot reach the job."""
    text = dump_problem(settings)
    digest = hashlib.sha256(text.encode(errors="replace")).hexdigest()[:8]
    frozen = Path(settings.output.directory, f"submitted-{digest}.yaml")
    return batch_script(
        settings.slurm or SlurmSettings(),
        [sys.executable, "-m", "parcg.run", str(frozen), "--resume"],
        name=name,
        log=None,
        preamble=["# The settings as they were at submission.", *write_file(frozen, text)],
    )
