"""What outlasts a solve: the matrix, the preconditioner, the method and the settings."""

from time import perf_counter
from typing import Any

import numpy as np

from parcg.errors import InputError
from parcg.linalg.checks import require_positive_diagonal
from parcg.linalg.operator import Backend
from parcg.preconditioners.base import Preconditioner
from parcg.solvers.control.freshness import Freshness
from parcg.solvers.control.penalty import Penalties
from parcg.solvers.control.policy import Policy
from parcg.solvers.control.switch import Reviewer, Switch
from parcg.solvers.methods.base import Method
from parcg.solvers.methods.choice import build_method
from parcg.solvers.nullspace import Nullspace
from parcg.solvers.options import Stopping
from parcg.solvers.probes import asymmetry


class Setup:
    """`stopping` and `reviewer` may be changed between solves. All is collective."""

    def __init__(
        self,
        backend: Backend,
        method: str,
        M: Preconditioner,
        stopping: Stopping,
        nullspace: Nullspace | None = None,
        directions: np.ndarray | None = None,
    ) -> None:
        self.backend, self.stopping, self.nullspace = backend, stopping, nullspace
        self.reviewer: Reviewer | None = None
        self.setup_seconds = self.error_per_residual = 0.0
        self.requested_method, self._directions = method, directions
        self.penalties = Penalties.possible_in(backend.map)
        self._asymmetry: float | None = None
        self._checked_version = backend.map.version
        self.use_preconditioner(M)

    def use_preconditioner(self, M: Preconditioner) -> None:
        """From now on, with the method that was asked for, or that suits M if there is a choice."""
        self.M, self.freshness = M, Freshness(self.backend)
        self.method, self.reason = build_method(self.requested_method, self.backend.map, M, self._directions)
        self._methods = {self.method.name: self.method}

    def follow_matrix(self) -> None:
        """Take note of any update of the matrix since the last call."""
        self.backend.map.follow()
        self._asymmetry = None
        if self._checked_version != self.backend.map.version:
            require_definite_diagonal(self.backend)
            if self.nullspace is not None:
                self.nullspace.require_still_null(self.backend.map)
            self._checked_version, self.penalties = self.backend.map.version, Penalties.possible_in(self.backend.map)
            if self.M.follows_matrix:
                self._refresh_preconditioner()

    def refresh(self) -> None:
        began = perf_counter()
        self.follow_matrix()
        if self.freshness.is_old or self.freshness.is_poor:
            self._refresh_preconditioner()
        self.setup_seconds = perf_counter() - began

    def _refresh_preconditioner(self) -> None:
        M: Any = self.M
        anew = Freshness(self.backend)
        with np.errstate(all="ignore"):  # overflow ends in a status of the solve
            if M.name != "amg":
                M.refresh()
            elif not self.freshness.is_poor and self.freshness.mends(M):
                return
            else:
                M.rebuild()
                M.reason = "A refresh built amg anew, because the new values had made its levels poor."
                anew.trial_pace = anew.tried(M)
        self.freshness = anew

    def switch(self, switch: Switch, current: Method) -> Method:
        """The method with which a solve goes on."""
        if switch.M is not None:
            self.use_preconditioner(switch.M)
            current = self.method
        if (name := switch.method) is None:
            return current
        if name not in self._methods:
            self._methods[name] = build_method(name, self.backend.map, self.M)[0]
        return self._methods[name]

    def repeat_switches(self, saved: dict[str, Any]) -> Method:
        """Arrive where a solve was that had switched before its checkpoint, as far as today's settings allow."""
        method, preconditioner = saved["setting"][:2]
        if self.reviewer is not None:
            self.switch(Switch("", M=self.reviewer.return_to(preconditioner, saved.get("reviewer", {}))), self.method)
        may_switch = method == "flexible" and self.method.is_cg and saved.get("notes")
        return self.switch(Switch("", method if may_switch else None), self.method)

    def sturdier(self, method: Method, policy: Policy) -> Switch | None:
        """What should take over from a method that needs a restart, if the user left the choice to us."""
        if method.name == "deflated":
            return Switch(f"From iteration {policy.iteration} it did without them.", self.method.name)
        if self.requested_method not in ("pipelined", "auto") or not method.name.startswith("pipelined"):
            return None
        # With a pointwise preconditioner the recurrence is about as accurate as any, so a restart comes first.
        if method.M.is_cheap and not policy.stalls:
            return None
        cause = "the preconditioner varies or is inexact, or rounding" if method.M.may_vary else "rounding"
        note = f"From iteration {policy.iteration} the method was flexible, because {cause} upset {method.name}."
        return Switch(note, "flexible")

    def asymmetry(self) -> float:
        """Of an Operator, measured at most once a solve. A Matrix was checked when it was built."""
        if self._asymmetry is None:
            is_operator = self.backend.nonzeros is None
            self._asymmetry = asymmetry(self.backend.map, self.backend.numbering) if is_operator else 0.0
        return self._asymmetry

    def working_vectors(self, b: Any, x0: Any, callback: Any = None) -> tuple[np.ndarray, np.ndarray | None]:
        backend, team = self.backend, self.backend.team
        is_refused = callback is not None and not callable(callback)
        anywhere = team.max(2 if is_refused else int(x0 is not None))  # one message settles both
        if anywhere == 2:
            kind = team.first(type(callback).__name__ if is_refused else None)
            raise InputError(f"callback must be a function callback(state), not {kind}.")
        b = backend.to_working(b, "The right-hand side")
        if anywhere:
            x0 = backend.to_working([] if x0 is None else x0, "The initial guess")
        return b, x0


def require_definite_diagonal(backend: Backend) -> None:
    """Collective."""
    if (diagonal := backend.map.diagonal) is not None and not backend.map.diagonal_range()[0] > 0:
        require_positive_diagonal(backend.numbering.to_user(diagonal), backend.numbering.user, backend.origin)
