"""A problem that the user's own Python function builds. Importing this does not start MPI."""

import difflib
import importlib
import importlib.machinery
import importlib.util
import inspect
import os
import sys
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any, ClassVar

import msgspec

from parcg.errors import InputError

if TYPE_CHECKING:
    from parcg.parallel.team import Team


class PythonSource(msgspec.Struct, kw_only=True):
    """`python` is "module:function". All other keys are the function's keyword arguments."""

    other_keys: ClassVar[str] = "arguments"
    python: Path  # a path, so that the module's folder stays with it
    arguments: dict[str, Any] = {}

    def __post_init__(self) -> None:
        if not all(word.isidentifier() for word in self._names[1].split(".")) or not self._names[0].strip("."):
            raise InputError(f'python must be "module:function", such as "model:build", not {self.python.name!r}.')

    def call(self, team: "Team") -> Any:
        """Run the function on every rank, in its module's folder, with a communicator of its own. Collective."""
        before, comm = os.getcwd(), team.comm.Dup()
        with team.together():
            spec = self._find_module()
        try:
            os.chdir(self.python.parent)
            module = self._import(spec)  # its top level may communicate
            with team.together():
                function = self._function(module)
                positional, keywords = self._bind(function, comm)
            return function(*positional, **keywords)
        finally:
            os.chdir(before)

    @property
    def _names(self) -> tuple[str, str]:
        module, _, function = self.python.name.rpartition(":")
        return module.removesuffix(".py"), function

    def _find_module(self) -> importlib.machinery.ModuleSpec:
        """Of the top-level package. One beside the problem file wins over an installed one."""
        folder, top = str(self.python.parent), self._names[0].partition(".")[0]
        sys.path.insert(0, folder)
        spec = importlib.machinery.PathFinder.find_spec(top, [folder])
        if top and (spec is None or spec.origin is None):
            spec = importlib.util.find_spec(top)
        if spec is None or not os.path.isdir(folder):
            raise InputError(f"There is no {top}.py in {folder}, and no installed module {top!r}. Check `python:`.")
        return spec

    def _import(self, spec: importlib.machinery.ModuleSpec) -> ModuleType:
        name, loaded = self._names[0], sys.modules.get(spec.name)
        if loaded and spec.has_location and spec.loader and getattr(loaded, "__file__", None) != spec.origin:
            # The user's file has the name of a module that is in use, such as `random`.
            spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
            return module
        try:
            return importlib.import_module(name)
        except ModuleNotFoundError as error:
            if not f"{name}.".startswith(f"{error.name}."):
                raise
            raise InputError(f"The package {spec.name!r} has no module {name!r}. Check `python:`.") from None

    def _function(self, module: ModuleType) -> Callable[..., Any]:
        found: Any = module
        for word in self._names[1].split("."):
            found = getattr(found, word, None)
        if not callable(found):
            nearest = difflib.get_close_matches(self._names[1], dir(module), n=1)
            hint = f" Did you mean {nearest[0]!r}?" if nearest and found is None else ""
            raise InputError(f"The module {self._names[0]!r} has no function {self._names[1]!r}.{hint}")
        return found

    def _bind(self, function: Callable[..., Any], comm: Any) -> tuple[list[Any], dict[str, Any]]:
        """The communicator goes to the parameter `comm`, else to a first one that nothing else fills."""
        try:
            signature = inspect.signature(function)
        except ValueError:  # a compiled function
            return [comm], self.arguments
        positional, keywords = [], dict(self.arguments)
        first = next(iter(signature.parameters.values()), None)
        if "comm" in signature.parameters:
            keywords["comm"] = comm
        elif first and first.name not in keywords and first.default is first.empty and first.kind < first.KEYWORD_ONLY:
            positional.append(comm)
        try:
            signature.bind_partial(*positional, **keywords)  # names a misspelt key before the missing one
            signature.bind(*positional, **keywords)
        except TypeError as error:
            raise InputError(
                f"The keys beside `python:` do not fit {self._names[1]}{signature}: {error}. Each key is passed as a "
                "keyword argument."
            ) from None
        return positional, keywords
