"""Changing the method or the preconditioner in the middle of a solve."""

from dataclasses import dataclass
from typing import Protocol

from parcg.preconditioners.base import Preconditioner
from parcg.solvers.control.history import History
from parcg.solvers.control.policy import Policy


@dataclass
class Switch:
    """The solve restarts from its iterate with these. A method serves for this solve, a preconditioner from now on."""

    note: str  # a sentence for the result's message
    method: str | None = None
    M: Preconditioner | None = None


class Reviewer(Protocol):
    """Watches a solve's progress. Its answers must be the same on all ranks, and may take messages."""

    def next_review(self, iteration: int, history: History) -> int:
        """A later iteration. The compiled loop runs until then. Not collective."""

    def review(self, policy: Policy, history: History) -> Switch | None: ...

    def state(self) -> dict[str, int]:
        """For a checkpoint."""

    def return_to(self, name: str, state: dict[str, int]) -> Preconditioner | None:
        """The preconditioner of a checkpoint, built again, unless that is the present one or cannot be had."""
