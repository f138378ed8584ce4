"""The benchmark's matrices, as plain CSR rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from benchmarks.tetrahedra import tetrahedral_rows
from benchmarks.timing import team
from parcg.gallery import options
from parcg.gallery.matrices import Model, build_model
from parcg.gallery.random import uniform


@dataclass
class Case:
    name: str
    model: Model
    large: bool

    @property
    def rows(self) -> int:
        return self.model.rows.shape[1]

    def right_hand_side(self) -> np.ndarray:
        size = self.model.rows.shape[0]
        return uniform(team.sum_before(size) + np.arange(size), seed=1) - 0.5


def gallery(choice: options.MatrixOptions, shrink: float) -> Model:
    return build_model(choice.scaled(1 / shrink), team)


def _tetrahedra(shuffled: bool, shrink: float) -> Model:
    return Model(tetrahedral_rows(round(93 / shrink ** (1 / 3)), shuffled, team))


_SIDES = {1000: 13, 4000: 20, 10_000: 27, 50_000: 46, 100_000: 59}
_MODELS: dict[str, Callable[[float], Model]] = {
    "7-point diffusion": partial(gallery, options.Diffusion3d(size=140)),
    "7-point, constant coefficients": partial(gallery, options.Poisson3d(size=140)),
    "27-point diffusion": partial(gallery, options.Diffusion3d(size=100, points=27)),
    "elasticity": partial(gallery, options.Elasticity3d(size=52)),
    "tetrahedra": partial(_tetrahedra, False),
    "tetrahedra, random order": partial(_tetrahedra, True),
}
JACOBI_CASES = tuple(_MODELS)
_SMALL = {f"7-point {rows}": options.Diffusion3d(size=size) for rows, size in _SIDES.items()}
_MODELS |= {name: lambda _, choice=choice: gallery(choice, 1) for name, choice in _SMALL.items()}  # type: ignore[misc]
_MODELS["tetrahedra 5000"] = lambda _: Model(tetrahedral_rows(22, False, team))
SMALL_CASES = (*_SMALL, "tetrahedra 5000")  # named by their rows a rank, on 2 ranks
_MODELS["Poisson"] = partial(gallery, options.Poisson3d(size=100))


@dataclass
class Selection:
    wanted: list[str]
    shrink: float
    quick: bool = False

    def cases(self, *names: str) -> Iterator[Case]:
        for name in names:
            if any(part in name for part in self.wanted) and not (self.quick and "random" in name):
                yield Case(name, _MODELS[name](self.shrink), large=name not in SMALL_CASES)
