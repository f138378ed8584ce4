"""SIGUSR1 and SIGTERM ask a run to write a checkpoint and stop. Importing this does not start MPI."""

import atexit
import os
import signal

_received: set[int] = set()


def catch_signals() -> None:
    """Call this before anything slow: until then either signal kills the process."""
    # Whoever starts PETSc, the user's code included: except with Open MPI, its own handler would abort on SIGTERM.
    os.environ["PETSC_OPTIONS"] = f"-no_signal_handler {os.environ.get('PETSC_OPTIONS', '')}".rstrip()
    for number in (signal.SIGUSR1, signal.SIGTERM):
        signal.signal(number, lambda number, frame: _received.add(number))
        signal.siginterrupt(number, False)  # MPI and HDF5 do not all retry an interrupted system call
        # Python drops its handlers before MPI ends. Killed then, a finished run would look like one to requeue.
        atexit.register(signal.signal, number, signal.SIG_IGN)


def stop_requested() -> bool:
    """On this rank. The others may not have had the signal yet, or may never have it."""
    return bool(_received)
