"""Decorators that compile a function on its first call and keep the machine code on disk.

A kernel may call only kernels and constants of its own file or of this package: the cache is keyed on those files.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba

from parcg.compiled import cache


def _compiler(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        return cache.attach(numba.njit(error_model="numpy", no_cfunc_wrapper=True, **options)(function))

    return decorate


def shortcut(call: partial, *later: Any) -> partial:
    """A kernel call to be made many times, without Numba's look at the types, which outlasts a small kernel.

    `later` are examples of the arguments still to come, whose types must never change.
    """
    dispatcher: Any = call.func
    return partial(dispatcher.compile(tuple(map(numba.typeof, (*call.args, *later)))), *call.args)


# For set-up: may allocate, and rounds exactly as written.
setup_kernel = _compiler()

# For sparse products. Without Numba's runtime it cannot allocate, and a call is cheaper. Sums keep their order:
# reassociation would let the compiler use gathers, which are slower.
kernel = _compiler(_nrt=False, fastmath={"contract"})

# For passes over whole vectors: sums may be reordered so that they vectorise. NaN and infinity still propagate.
sweep = _compiler(_nrt=False, fastmath={"contract", "reassoc"})
