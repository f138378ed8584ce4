"""Files of named arrays: which one is meant. Importing this does not start MPI."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from parcg.errors import InputError
from parcg.io.stored import Request, Stored, as_values, check_shape, dense, from_compressed, refuse_unsuitable


class Variable(NamedTuple):
    """`load` gives one dense array, or the pointers, row numbers and values of compressed columns."""

    shape: tuple[int, ...]  # of two numbers
    is_sparse: bool
    load: Callable[[], list[np.ndarray]]
    is_pattern: bool = False


def read_variables(name: str, variables: Mapping[str, Variable], request: Request, base: int) -> Stored:
    """The variable that is wanted, and with a matrix the `b` beside it. A struct's field is called `struct.field`."""
    key = _choose_matrix(name, variables, request.variable) if request.wants_matrix else None
    key = _choose_vectors(name, variables, request.lengths) if key is None else key
    stored = _load(f"{name} (variable {key})", variables[key], request)._replace(base=base)
    size, rhs_key = stored.shape[0], key[: key.rfind(".") + 1] + "b"
    if request.wants_matrix and rhs_key != key and rhs_key in variables and _fits(variables[rhs_key], (size,)):
        rhs = _load(f"{name} (variable {rhs_key})", variables[rhs_key], Request(lengths=(size,)))
        values = rhs.data if isinstance(rhs.data, np.ndarray) else dense(rhs.shape, rhs.data)
        stored = stored._replace(rhs=values.reshape(size, -1))
    used = [key] if stored.rhs is None else [key, rhs_key]
    note = f"{name}: used only {' and '.join(map(repr, used))}. {_listing(variables)}"
    return stored._replace(notes=(note,) * (len(variables) > len(used)))


def _load(name: str, variable: Variable, request: Request) -> Stored:
    if variable.is_pattern:
        refuse_unsuitable(name, "pattern")
    arrays, shape = variable.load(), (variable.shape[0], variable.shape[1])
    check_shape(name, shape, arrays[-1].size, request)
    if variable.is_sparse:
        pointers, indices, values = arrays
        return Stored(shape, from_compressed(name, shape, pointers, indices, values))
    return Stored(shape, as_values(name, arrays[0]).reshape(shape))


def _fits(variable: Variable, lengths: tuple[int, ...]) -> bool:
    height, width = variable.shape
    return width > 0 and (height in lengths or (height == 1 and width in lengths))


def _choose_matrix(name: str, variables: Mapping[str, Variable], given: str | None) -> str:
    if given is not None:
        for key in (given, f"{given}.A"):
            if key in variables:
                return key
        raise InputError(f"{name} has no matrix called {given!r}. {_listing(variables)}")
    if "Problem.A" in variables:
        return "Problem.A"
    candidates = (
        [key for key, variable in variables.items() if variable.is_sparse and min(variable.shape) > 1]
        or [key for key, variable in variables.items() if variable.shape[0] == variable.shape[1] > 1]
        or list(variables)
    )
    if len(candidates) == 1:
        return candidates[0]
    raise InputError(
        f"{name} does not have exactly one matrix. {_listing(variables)} Name the one that is meant: "
        "`matrix: {file: ..., variable: NAME}` in a problem file, or `variable=` in Python."
    )


def _choose_vectors(name: str, variables: Mapping[str, Variable], lengths: tuple[int, ...]) -> str:
    fitting = [key for key, variable in variables.items() if _fits(variable, lengths)]
    candidates = [key for key in fitting if variables[key].shape[0] != variables[key].shape[1]] or fitting
    if len(candidates := candidates or list(variables)) == 1:
        return candidates[0]
    raise InputError(
        f"{name} does not have exactly one array of {lengths[0]} rows. {_listing(variables)} "
        "Save the one that is meant in a file of its own."
    )


def _listing(variables: Mapping[str, Variable]) -> str:
    described = [
        f"{key[:70]!r} ({'sparse ' * variable.is_sparse}{variable.shape[0]} × {variable.shape[1]})"
        for key, variable in variables.items()
    ]
    return f"Its arrays of numbers are: {', '.join(described[:20]) or 'none'}{', ...' * (len(described) > 20)}."
