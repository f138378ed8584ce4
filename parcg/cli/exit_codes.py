"""The exit codes, and the code and message for an exception."""

import traceback
from pathlib import Path

from parcg.errors import InputError

CONVERGED, ERROR, BAD_INPUT, NOT_CONVERGED, VALIDATION_FAILED, CHECKPOINTED, CANCELLED = 0, 1, 2, 3, 4, 75, 130

_PACKAGE = str(Path(__file__).parent.parent)


def describe_failure(error: BaseException, where: str = "") -> tuple[int, str]:
    """`where` names the rank, as in " on rank 3"."""
    if isinstance(error, InputError):
        return BAD_INPUT, f"Error: {error}"
    if isinstance(error, KeyboardInterrupt):
        return CANCELLED, "Cancelled."
    if isinstance(error, MemoryError):
        return ERROR, f"Error{where}: out of memory. {error}\nUse more nodes, or set validate: none."
    report = traceback.TracebackException.from_exception(error)
    # Start at the user's own code, if any is involved.
    outside = (k for k, frame in enumerate(report.stack) if not frame.filename.startswith((_PACKAGE, "<frozen")))
    if (first := next(outside, 0)) and "-packages" not in report.stack[first].filename:
        del report.stack[:first]
    cause = ": sys.exit was called before the job had finished" if isinstance(error, SystemExit) else ""
    return ERROR, f"Error{where}{cause}:\n{''.join(report.format()).rstrip()}"
