"""The problem file's `slurm:` section. Importing this does not start MPI."""

import math
import re

import msgspec

from parcg.errors import InputError, choose_name

_LAUNCHERS = ("srun", "mpirun")
_BINDINGS = ("cores", "threads", "sockets", "none")
_LONGEST_NOTICE = 65535  # seconds; sbatch's limit for --signal


class SlurmSettings(msgspec.Struct, forbid_unknown_fields=True, kw_only=True):
    """What is None is left to the cluster's defaults."""

    nodes: int | None = None
    tasks: int | None = None
    tasks_per_node: int | None = None
    cpus_per_task: int = 1
    time: str | None = None
    partition: str | None = None
    account: str | None = None
    name: str | None = None
    modules: list[str] = []
    launcher: str = "srun"
    mpi: str = "auto"
    binding: str | None = None
    options: list[str] = []
    launcher_options: list[str] = []
    signal_seconds: int | None = None
    max_requeues: int = 10

    def __post_init__(self) -> None:
        self.launcher = choose_name("slurm.launcher", self.launcher, _LAUNCHERS)
        if self.binding is not None:
            self.binding = choose_name("slurm.binding", self.binding, _BINDINGS)
        self._check_counts()
        self._check_text()
        longest = min(limit_seconds(self.time) - 1, _LONGEST_NOTICE)
        if self.signal_seconds is not None and self.signal_seconds > longest:
            raise InputError(
                f"slurm.signal_seconds is how long before the time limit the job is told to stop, so it can be at "
                f"most {longest} here, not {self.signal_seconds}."
            )

    def notice_seconds(self) -> int:
        """How long before the time limit the job is told to stop."""
        if self.signal_seconds is not None:
            return self.signal_seconds
        return 60 if self.time is None else int(max(10, min(limit_seconds(self.time) / 10, 300)))

    def _check_counts(self) -> None:
        for key in ("nodes", "tasks", "tasks_per_node", "cpus_per_task", "signal_seconds"):
            if (value := getattr(self, key)) is not None and value < 1:
                raise InputError(f"slurm.{key} must be 1 or more, not {value}.")
        if self.max_requeues < 0:
            raise InputError(f"slurm.max_requeues must be 0 or more, not {self.max_requeues}.")
        if self.tasks and self.nodes and not self.nodes <= self.tasks <= self.nodes * (self.tasks_per_node or math.inf):
            raise InputError(
                f"slurm.tasks ({self.tasks}) cannot be spread over slurm.nodes ({self.nodes}): each node takes at "
                "least one task and at most tasks_per_node. Leave out one of these keys."
            )

    def _check_text(self) -> None:
        for key in ("partition", "account", "name", "mpi", "modules", "options"):
            value = getattr(self, key)
            for text in value if isinstance(value, list) else [value]:
                if text is not None and not (text and text.isprintable()):
                    raise InputError(f"slurm.{key} must be one line of printable text, not {text!r}.")
        for option in self.options:
            if not option.startswith("-"):
                raise InputError(f"Each of slurm.options is one sbatch option, such as --mem=8G, not {option!r}.")
        if self.mpi != "auto" and self.launcher != "srun":
            raise InputError("slurm.mpi is srun's --mpi option: leave it out, or set slurm.launcher to srun.")


def limit_seconds(time: str | None) -> float:
    """The length of a Slurm time limit, rounded up to minutes as Slurm does; infinite if there is none."""
    if time is None or time.upper() in ("UNLIMITED", "INFINITE"):
        return math.inf
    match = re.fullmatch(r"(?:([0-9]{1,9})-)?([0-9]{1,9}(?::[0-9]{1,9}){0,2})", time)
    if match is None:
        raise InputError(
            f"slurm.time {time!r} is not a time that Slurm reads. Write minutes, minutes:seconds, "
            "hours:minutes:seconds, days-hours, days-hours:minutes or days-hours:minutes:seconds."
        )
    days, fields = match[1], [int(field) for field in match[2].split(":")]
    units = (3600, 60, 1) if days or len(fields) == 3 else (60, 1)
    seconds = 86400 * int(days or 0) + sum(field * unit for field, unit in zip(fields, units, strict=False))
    return 60 * math.ceil(seconds / 60) or math.inf
