"""parcg: distributed-memory conjugate gradients.

The names in `__all__` are the public interface; every submodule is internal. Importing parcg does not start MPI:
a name's module is loaded when the name is first used.
"""

import importlib
from typing import TYPE_CHECKING, Any

from parcg.errors import ConvergenceWarning, InputError

__version__ = "0.1.0"

if TYPE_CHECKING:
    from parcg.api.minimize import minimize
    from parcg.api.scipy_cg import cg
    from parcg.api.solver import Solver, solve
    from parcg.io.matrices import read_matrix
    from parcg.linalg.ghosts import Ghosts
    from parcg.linalg.matrix import Matrix
    from parcg.linalg.operator import Operator
    from parcg.linalg.vector import Vector
    from parcg.reference.ksp import PetscKSP
    from parcg.reference.pc import PetscPC
    from parcg.solvers.result import Result

_HOMES = {
    "Ghosts": "linalg.ghosts",
    "Matrix": "linalg.matrix",
    "Operator": "linalg.operator",
    "PetscKSP": "reference.ksp",
    "PetscPC": "reference.pc",
    "Result": "solvers.result",
    "Solver": "api.solver",
    "Vector": "linalg.vector",
    "cg": "api.scipy_cg",
    "minimize": "api.minimize",
    "read_matrix": "io.matrices",
    "solve": "api.solver",
}

__all__ = [
    "ConvergenceWarning",
    "Ghosts",
    "InputError",
    "Matrix",
    "Operator",
    "PetscKSP",
    "PetscPC",
    "Result",
    "Solver",
    "Vector",
    "cg",
    "minimize",
    "read_matrix",
    "solve",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'parcg' has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"parcg.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
