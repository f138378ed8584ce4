"""Reads the output directory of a solve or a minimisation."""

import csv
import json
import math
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import msgspec

from parcg.errors import InputError
from parcg.reference.verdicts import TaoValidation, Validation

T = TypeVar("T")
History = dict[str, list[float]]  # by column of history.csv; an empty cell is NaN

RESULT_FILE = "result.json"
_ONLY_FOR_METHOD = {"beta": "cg", "restarts": "cg", "period": "cg", "memory": "lbfgs"}


class Layout(msgspec.Struct):
    rows: list[int]
    matrix_bytes: list[int]
    ghosts: list[int]
    neighbours: list[int]
    storage: list[str]
    halo_volume: int
    imbalance: float
    reordered: bool = False

    def __post_init__(self) -> None:
        if not 0 < len(self.rows) == len(self.matrix_bytes) == len(self.ghosts):
            raise ValueError("the lists need one item for each rank")


@dataclass
class AnyValidation(Validation, TaoValidation):
    """With None for the keys of the other kind."""


class Column(msgspec.Struct):
    """The outcome for one right-hand side."""

    status: str
    iterations: int
    relative_residual: float | None = None
    condition_number: float | None = None


class Outcome(Column, kw_only=True):
    """What the page shows of result.json."""

    method: str
    ranks: int
    rows: int
    kind: str = "linear"
    message: str = ""
    nonzeros: int | None = None
    preconditioner: str | None = None
    beta: str | None = None
    relative_error: float | None = None
    error_estimate: float | None = None
    eigenvalue_range: tuple[float, float] | None = None
    fun: float | None = None
    gradient_norm: float | None = None
    evaluations: int | None = None
    seconds: dict[str, float | None] = {}
    validation: AnyValidation = msgspec.field(default_factory=AnyValidation)
    layout: Layout | None = None
    columns: list[Column] | None = None
    settings: dict[str, Any] = {}
    versions: dict[str, Any] = {}

    @property
    def first_column(self) -> Column:
        return self.columns[0] if self.columns else self

    @property
    def used_settings(self) -> dict[str, Any]:
        """`slurm` is for `parcg submit` alone, and a minimisation reads only some keys."""
        used = {key: value for key, value in self.settings.items() if key != "slurm"}
        if self.kind != "minimize":
            return used
        source, solver = used.get("minimize"), used.get("solver")
        has_matrix = isinstance(source, dict) and source.get("gallery") == "quadratic"
        for key in ["nullspace"] if has_matrix else ["nullspace", "rhs", "partition"]:
            used.pop(key, None)
        if used.get("initial_guess") == "zeros":  # the objective has its own start
            del used["initial_guess"]
        if isinstance(solver, dict):
            used["solver"] = {k: v for k, v in solver.items() if _ONLY_FOR_METHOD.get(k, self.method) == self.method}
            if self.method == "nesterov":
                used["solver"].pop("line_search", None)
        return used

    def tolerance(self, key: str) -> float:
        """0 if the settings have none."""
        value = section.get(key) if isinstance(section := self.settings.get("solver"), dict) else None
        return float(value) if isinstance(value, int | float) else 0.0


def read_stored(path: Path, kind: type[T]) -> T:
    try:
        content = json.loads(path.read_bytes())
        version = content.get("format_version") if isinstance(content, dict) else None
        if version == 1:
            return msgspec.convert(content, kind)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError, msgspec.MsgspecError) as error:
        raise InputError(f"{path} is damaged: {error}. Run the job again to write it afresh.") from None
    if version is None:
        raise InputError(f"{path} was not written by parcg: it has no format_version.")
    raise InputError(f"{path} has format version {version!r}, and this parcg reads version 1. Upgrade parcg.")


def read_history(directory: Path) -> list[History]:
    """One history for each right-hand side; none if the file is not there."""
    path = directory / "history.csv"
    if not path.exists():
        return []
    histories: dict[str, History] = defaultdict(lambda: defaultdict(list))
    try:
        with path.open(newline="", encoding="utf-8-sig") as file:
            rows = csv.DictReader(file, restval="")
            if "iteration" not in (rows.fieldnames or ()):
                raise ValueError("there is no column `iteration`")
            for row in rows:
                history = histories[row.pop("column", "")]
                for name, cell in row.items():
                    history[name].append(float(cell or math.nan))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, TypeError, csv.Error) as error:
        raise InputError(f"{path} is damaged at line {rows.line_num}: {error}. Run the job again.") from None
    return [dict(history) for history in histories.values()]
