"""The steps before and after the iteration of a job, whether it solves or minimises."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from parcg.cli.checkpoints.checkpointer import Checkpointer
from parcg.cli.checkpoints.signals import stop_requested
from parcg.cli.config.settings import Settings
from parcg.cli.output.results import require_room, write_results
from parcg.parallel.ownership import Ownership


def prepare_output(
    settings: Settings, ownership: Ownership, identity: dict[str, str], like: np.ndarray
) -> Checkpointer:
    """See that there is room for a solution `like` this rank's array. Collective."""
    require_room(settings.output, ownership.team, like.nbytes // 8)
    return Checkpointer(settings.output.directory / "checkpoint", settings.checkpoint, ownership, identity)


def store_outcome(
    settings: Settings, ownership: Ownership, x: np.ndarray, history: Mapping[str, Any], record: dict[str, Any],
    checkpointer: Checkpointer, no_validation: str | None, skipped: Callable[[str], dict[str, Any]],
) -> bool:  # fmt: skip
    """Write the results, and drop a checkpoint that is no longer needed. Return whether to validate. Collective.

    So the results are safe on disk before PETSc starts, which may run out of memory or past the time limit.
    """
    interrupted = record["status"] == "interrupted"
    if interrupted:
        record["checkpoint_iteration"] = checkpointer.saved_iteration
        record["message"] += " It left a checkpoint. Continue with --resume."
        if checkpointer.saved_iteration is None:
            record["message"] = (
                "Stopped on request, but no checkpoint could be written. To go on, give solution.npy as initial_guess."
            )
    if interrupted or ownership.team.any(stop_requested()):
        no_validation = no_validation or "The run was asked to stop."
    record["validation"] = skipped(no_validation or "PETSc's solve had not finished when this was written.")
    write_results(settings, ownership, x, history, record)
    # After the iteration limit, a higher one and --resume go on from the checkpoint; but not for finished columns.
    can_go_on = record["status"] == "max_iterations" and "columns" not in record
    if not (interrupted or (can_go_on and checkpointer.saved_iteration is not None)):
        checkpointer.discard()
    return no_validation is None


def comparison(rows: list[tuple[str, Any, Any, str]]) -> str:
    """A table whose rows are a label, parcg's value, PETSc's value and their format."""
    lines = [
        f"{label:<18}" + "".join(f"{'-' if value is None else format(value, style):>19}" for value in values)
        for label, *values, style in rows
    ]
    return "\n".join(["", *lines, ""])
