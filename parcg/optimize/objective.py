"""Calls the user's functions, and checks what they return."""

from collections.abc import Callable
from time import perf_counter
from typing import Any

import numpy as np

from parcg.compiled import clock
from parcg.errors import InputError
from parcg.linalg.arrays import real_array
from parcg.parallel.ownership import Ownership

Function = Callable[[np.ndarray], tuple[Any, Any]]
HessianProduct = Callable[[np.ndarray, np.ndarray], Any]


class Objective:
    """Calls make no reduction. So a malformed answer becomes NaN and a `fault`, for the next reduction to spread."""

    def __init__(self, fun: Function, hessian_product: HessianProduct | None, ownership: Ownership) -> None:
        self._fun, self._hessian_product, self.ownership = fun, hessian_product, ownership
        self.has_hessian = hessian_product is not None
        self.evaluations = 0
        self.seconds = 0.0
        self.scale = 1.0  # a power of two that multiplies f, where its squared gradient would overflow or underflow
        self.fault: str | None = None

    def require_functions(self) -> None:
        if not callable(self._fun):
            raise InputError(f"fun must be a function fun(x_local), not {type(self._fun).__name__}.")
        if self.has_hessian and not callable(self._hessian_product):
            raise InputError("hessian_product must be a function hessian_product(x_local, v_local), or None.")

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """This rank's share of f, and its part of the gradient: the user's array, which the next call may reuse."""
        self.evaluations += 1
        returned = self._call(self._fun, x)
        try:
            if not (isinstance(returned, tuple | list) and len(returned) == 2):
                raise InputError(
                    f"fun must return a pair (this rank's share of f, its part of the gradient), not "
                    f"{type(returned).__name__}."
                )
            return self.scale * _number(returned[0]), self._part(returned[1], "The gradient that fun returned")
        except InputError as error:
            return np.nan, self._spoil(error)

    def curve(self, x: np.ndarray, v: np.ndarray) -> np.ndarray:
        """This rank's part of the Hessian at x times v."""
        assert self._hessian_product is not None
        returned = self._call(self._hessian_product, x, v)
        try:
            return self._part(returned, "What hessian_product returned")
        except InputError as error:
            return self._spoil(error)

    def raise_any_fault(self) -> None:
        """Collective."""
        if (fault := self.ownership.team.first(self.fault)) is not None:
            raise InputError(fault)

    def _call(self, function: Callable[..., Any], *arrays: np.ndarray) -> Any:
        began, outside = perf_counter(), clock.TOTALS.copy()
        views = [array.view() for array in arrays]
        for view in views:
            view.flags.writeable = False  # a change to it would silently corrupt the iteration
        returned = function(*views)
        clock.TOTALS[:] = outside
        self.seconds += perf_counter() - began
        return returned

    def _part(self, values: Any, name: str) -> np.ndarray:
        array, size = real_array(getattr(values, "local", values), name), self.ownership.local_size
        if array.size != size:
            raise InputError(
                f"{name} has {array.size} entries on rank {self.ownership.team.rank}, where x has {size}. Return only "
                "the entries for this rank's unknowns; parcg.Ghosts.add sends contributions to other ranks' entries."
            )
        array = array.reshape(size)
        return array if array.flags.carray and self.scale == 1 else self.scale * array

    def _spoil(self, error: InputError) -> np.ndarray:
        self.fault = self.fault or str(error)
        return np.full(self.ownership.local_size, np.nan)


def _number(value: Any) -> float:
    if isinstance(value, float):
        return float(value)
    array = real_array(value, "The value that fun returned")
    if array.size > 1:
        raise InputError(f"fun must return one number as this rank's share of f, then the gradient; not {array.size}.")
    return float(array.sum())
