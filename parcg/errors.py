"""The exception and the warning that users see."""

import difflib
from collections.abc import Collection


class InputError(ValueError):
    """Input that parcg cannot use. Collective calls raise it on every rank, with the same message."""


class ConvergenceWarning(RuntimeWarning):
    """A solve or a minimisation ended without converging."""


def choose_name(what: str, given: object, names: Collection[str]) -> str:
    """The one of `names` that `given` spells, in any case and with _ for -; else an error with the nearest."""
    spelled = str(given).strip().lower().replace("_", "-")
    if spelled in names:
        return spelled
    nearest = difflib.get_close_matches(spelled, names, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    raise InputError(f"Unknown {what} {given!r}.{hint} The choices are: {', '.join(names)}.")
