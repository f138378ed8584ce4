"""Which kernels a run is about to need, so that a node's ranks can compile them side by side and not one by one.

`usual_runs.json` lists the kernels that some typical runs call from Python, in order; `scripts/record-kernels` writes
it. It only saves time: a kernel that it lacks is compiled when it is called.
"""

import contextlib
import functools
import json
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from numba import types

RUNS = Path(__file__).with_name("usual_runs.json")


def entry(dispatcher: Any, signature: tuple) -> str:
    return json.dumps([_name(dispatcher.py_func), *map(_encoded, signature)])


def followers(dispatcher: Any, signature: tuple) -> list[tuple[Any, tuple]]:
    """The kernels and signatures that came after this one in every run that had it."""
    own, found = entry(dispatcher, signature), []
    later = [run[run.index(own) + 1 :] for run in _runs() if own in run]
    for name, *kinds in (json.loads(each) for each in later[0] if all(each in run for run in later)) if later else ():
        with contextlib.suppress(ImportError, AttributeError):  # it has been renamed since
            found.append((resolve_name(name), tuple(map(_decoded, kinds))))
    return found


@functools.cache
def _runs() -> list[list[str]]:
    return [[json.dumps(each) for each in run] for run in json.loads(RUNS.read_text()).values()]


def _name(value: Any) -> str:
    return f"{value.__module__}:{value.__name__}"


def _encoded(kind: Any) -> Any:
    if isinstance(kind, types.BaseTuple):
        return [_name(getattr(kind, "instance_class", tuple)), *map(_encoded, kind.types)]
    return f"{kind.dtype} {kind.ndim} {kind.layout} {kind.mutable}" if isinstance(kind, types.Array) else str(kind)


def _decoded(kind: Any) -> Any:
    if isinstance(kind, list):
        return types.BaseTuple.from_types(list(map(_decoded, kind[1:])), resolve_name(kind[0]))
    name, *array = kind.split()
    item = getattr(types, name.replace("bool", "boolean"))
    return types.Array(item, int(array[0]), array[1], readonly=array[2] == "False") if array else item
