"""From the problem file's `minimize` key to the function, its starting point and its preconditioner. Collective."""

import json
import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from parcg.api.minimize import starting_point
from parcg.api.solver import Solver
from parcg.cli.config.minimize_settings import Quadratic
from parcg.cli.config.problem_file import VECTOR_OPTIONS
from parcg.cli.config.python_source import PythonSource
from parcg.cli.config.settings import MinimizeSettings, Settings, SolverSettings
from parcg.cli.config.yaml_file import to_plain
from parcg.cli.job.system import build_system
from parcg.cli.job.vector_files import VectorFiles
from parcg.errors import InputError, choose_name
from parcg.gallery.objectives import Problem, build_objective, quadratic
from parcg.parallel.ownership import Ownership
from parcg.parallel.team import Team
from parcg.preconditioners.options import NoneOptions

_PICK = "Pick it with {file: ..., columns: [...]}."
_RETURNED_KEYS = ("fun", "x0", "hessian-product", "preconditioner")


@dataclass
class Task:
    name: str
    problem: Problem
    ownership: Ownership
    preconditioner: Any  # as `minimize` takes it
    identity: dict[str, str]  # for checkpoints
    notes: list[str]  # how the files were understood


def build_task(settings: MinimizeSettings, team: Team) -> Task:
    source, options, preconditioner = settings.minimize, settings.solver.preconditioner, None
    assert source is not None
    notes: list[str] = []
    if isinstance(source, Quadratic):
        linear = Settings(
            matrix=source.matrix, rhs=settings.rhs, partition=settings.partition,
            solver=SolverSettings(preconditioner=options),
        )  # fmt: skip
        system = build_system(linear, team, keep_rows=False)
        if system.b.shape[1] != 1:
            raise InputError(f"A quadratic has one b, but the right-hand side has {system.b.shape[1]} columns. {_PICK}")
        if np.iscomplexobj(system.b):
            raise InputError("A quadratic needs a real matrix and a real b. Solve a complex system with `matrix:`.")
        notes = system.notes
        name, problem = "quadratic", quadratic(system.A, system.column(0)[0].copy())
        options, identity = system.preconditioner, system.identity  # type: ignore[assignment]
    else:
        if settings.rhs is not None or settings.partition != "rows":
            raise InputError("rhs and partition are for a matrix: of the objectives, only quadratic takes them.")
        if any(getattr(options, key, None) is not None for key in VECTOR_OPTIONS):
            raise InputError(f"Of the objectives, only quadratic takes {' and '.join(VECTOR_OPTIONS)} from files.")
        if isinstance(source, PythonSource):
            name, (problem, preconditioner) = source.python.name, _from_python(source, team)
        else:
            name, problem = str(source.__struct_config__.tag), build_objective(source, team)
        # A function cannot be fingerprinted. If its code has changed, a resumed run notices and restarts from x.
        keys = to_plain(source) | ({"python": name} if isinstance(source, PythonSource) else {})
        identity = {"objective": json.dumps(keys, sort_keys=True)}

    ownership, x0 = starting_point(problem.x0, team)
    files = VectorFiles(ownership)
    if isinstance(settings.initial_guess, os.PathLike):
        x0 = _initial_guess(settings.initial_guess, files)
    if not isinstance(options, NoneOptions):
        if problem.matrix is None:
            raise InputError(
                f"solver.preconditioner needs a matrix, which {name} does not have. Leave the key out; a Python "
                "function can return a preconditioner of its own."
            )
        preconditioner = Solver(problem.matrix, "classic", options)
    return Task(name, problem._replace(x0=x0), ownership, preconditioner, identity, notes + files.notes)


def _from_python(source: PythonSource, team: Team) -> tuple[Problem, Any]:
    returned = source.call(team)
    with team.together():
        if isinstance(returned, tuple | list) and len(returned) == 2:
            returned = dict(zip(_RETURNED_KEYS, returned, strict=False))
        if not (isinstance(returned, dict) and callable(returned.get("fun")) and "x0" in returned):
            raise InputError(
                f"{source.python.name} must return the pair (fun, x0_local), or a dict with the keys fun and x0 and "
                "perhaps hessian_product and preconditioner, as parcg.minimize takes them."
            )
        parts = {choose_name(f"key from {source.python.name}", key, _RETURNED_KEYS): v for key, v in returned.items()}
    return Problem(parts["fun"], parts["x0"], parts.get("hessian-product")), parts.get("preconditioner")


def _initial_guess(source: os.PathLike[str], files: VectorFiles) -> np.ndarray:
    columns, path = files.read("initial_guess", source), os.fspath(source)
    if columns.shape[1] != 1:
        raise InputError(f"{path} has {columns.shape[1]} columns, but a minimisation starts from one vector. {_PICK}")
    if np.iscomplexobj(columns):
        raise InputError(f"{path} is complex, but a minimisation starts from a real vector.")
    return columns[:, 0]
